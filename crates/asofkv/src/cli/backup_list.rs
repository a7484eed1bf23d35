//! `asofkv backup list` and `asofkv backup verify`, which examine backups and need no cluster.

use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use asofkv_cluster::backup::{self, Span};
use asofkv_cluster::encryption::Keyring;
use asofkv_commands::time::format_time;
use asofkv_store::Timestamp;
use indicatif::HumanBytes;

use super::output::{Cell, Output, Row};
use super::progress::progress_bar;
use crate::flag_values;

/// Prints each span of time that can be restored, and each gap between two spans of a cluster.
pub async fn list(location: &Path, output: &mut Output) -> Result<()> {
    let url = flag_values::backup_location(location)?;
    let url =
        url.context("give the cluster's --backup-url, such as s3://bucket/prefix, or a directory")?;
    let spans = backup::list(&url).await?;
    for (at, span) in spans.iter().enumerate() {
        if let Some(previous) = spans[..at].last().filter(|it| it.cluster == span.cluster)
            && previous.through < span.from
        {
            output.row(row(span, "gap", [previous.through, span.from], [0, 0]))?;
        }
        let contents = [span.full_backup_count() as u64, span.bytes];
        output.row(row(span, "restorable", [span.from, span.through], contents))?;
    }
    Ok(())
}

fn row(span: &Span, kind: &str, times: [Timestamp; 2], [full_backups, bytes]: [u64; 2]) -> Row {
    let cluster = Some(span.cluster.clone()).filter(|id| !id.is_empty());
    vec![
        ("cluster", cluster.map_or(Cell::Missing, Cell::Text)),
        ("kind", Cell::Text(kind.to_owned())),
        ("from", Cell::Text(format_time(times[0]))),
        ("through", Cell::Text(format_time(times[1]))),
        ("full_backups", Cell::Number(full_backups)),
        ("size", Cell::Text(HumanBytes(bytes).to_string())),
        ("_bytes", Cell::Number(bytes)),
    ]
}

pub fn verify(path: &Path, keys: &Keyring, output: &mut Output) -> Result<()> {
    let time = format_time(read_backup("Verifying", path, |input| backup::verify(input, keys))?);
    let line = format!("The backup is intact, and has every version up to {time}.");
    Ok(output.result(vec![("time", Cell::Text(time))], &line)?)
}

/// Passes a file, or standard input for `-`, to `read`, and shows the progress.
pub fn read_backup<T>(
    activity: &'static str,
    path: &Path,
    read: impl FnOnce(&mut dyn Read) -> Result<T, asofkv_cluster::Error>,
) -> Result<T> {
    let (input, bytes): (Box<dyn Read>, _) = if path.as_os_str() == "-" {
        ensure!(!io::stdin().is_terminal(), "pipe a backup in, or name its file");
        (Box::new(io::stdin()), None)
    } else {
        let file = File::open(path).with_context(|| format!("{}", path.display()))?;
        let bytes = file.metadata()?.len();
        (Box::new(BufReader::new(file)), Some(bytes))
    };
    let bar = progress_bar(activity, bytes);
    let outcome = read(&mut bar.wrap_read(input));
    bar.finish_and_clear();
    Ok(outcome?)
}
