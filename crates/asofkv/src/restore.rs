//! `asofkv restore`: turns a backup file, or a continuous backup, into a data directory. It needs no
//! running cluster.

use std::time::UNIX_EPOCH;

use asofkv_cluster::backup::{Restore, Restored};
use asofkv_commands::time::{TimeSpec, format_time};
use asofkv_store::Timestamp;

use crate::cli::{Cell, Output, progress_bar, read_backup};
use crate::{flag_values, flags, small_file};

pub fn run(flags: flags::Restore, is_json: bool) -> anyhow::Result<()> {
    let at = match flags.at {
        None => None,
        Some(TimeSpec::Absolute(time)) => Some(time),
        Some(TimeSpec::Ago(ago)) => {
            Some(Timestamp(UNIX_EPOCH.elapsed()?.saturating_sub(ago).as_nanos() as u64))
        }
    };
    let restore = Restore {
        data_dir: flags.data_dir,
        at,
        skips_compacted: flags.skip_compacted,
        hold: flags.hold,
        archive_url: flag_values::storage_url("--archive-url", flags.archive_url.as_deref())?,
        keys: small_file::encryption_keys(flags.encryption_key_file.as_deref())?,
    };

    let Restored { time, versions, skipped_keys, warnings } =
        match flag_values::backup_location(&flags.file)? {
            Some(url) => {
                let bar = progress_bar("Restoring", None);
                let restored = restore.run_continuous(&url, &|bytes| bar.inc(bytes));
                bar.finish_and_clear();
                restored?
            }
            None => read_backup("Restoring", &flags.file, |input| restore.run(input))?,
        };
    for warning in warnings {
        eprintln!("asofkv: warning: {warning}; an earlier full backup was used instead");
    }

    let (time, dir) = (format_time(time), restore.data_dir.display());
    let mut report = format!("Restored {versions} versions, up to {time}, into {dir}.\n");
    if skipped_keys > 0 {
        report +=
            &format!("Left out {skipped_keys} keys whose history does not reach back so far.\n");
    }
    if restore.hold.is_none() {
        report +=
            "History that has outlived its retention goes at the first start; --hold keeps it.\n";
    }
    report += "Start one node there. Nodes with empty directories then join it through --peers.";
    let row = vec![
        ("time", Cell::Text(time)),
        ("versions", Cell::Number(versions)),
        ("skipped_keys", Cell::Number(skipped_keys)),
    ];
    let mut output = Output::new(is_json);
    Ok(output.result(row, &report).and_then(|()| output.flush())?)
}
