//! `asofkv revert`: restores the keys under a prefix to an earlier time.
//!
//! It previews the changes at one timestamp, asks for confirmation, and then scans the same keys
//! again to write them. The nodes compare the keys a page at a time, so neither they nor this
//! process hold the whole list.

mod rows;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::pin::pin;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use asofkv_client::{self as sdk, Client, Error, RevertChange, Timestamp};
use asofkv_store::Db;
use bytes::Bytes;
use clap::Args;
use indicatif::HumanCount;

use self::rows::{Counts, left_alone, row};
use super::confirm::confirm;
use super::flags::Connection;
use super::keys::{prefix_of, raw};
use super::output::{Output, cannot_write, counted, quoted, time};
use super::progress::Progress;
use super::repair_hold::RepairHold;
use super::shell;
use crate::flag_values::not_empty;
use crate::stop;

const PREVIEWED_KEYS: u64 = 10;
/// The timeout is long because one page may have to read a large collection.
pub const PAGE_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Args)]
pub struct Revert {
    /// The keys that start with this; '' is all of them
    #[arg(long, required_unless_present = "key")]
    prefix: Option<OsString>,
    /// Only this key
    #[arg(long, conflicts_with = "prefix")]
    key: Option<OsString>,
    /// The time to go back to
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    at: String,
    /// Skip the keys that another wrote last
    #[arg(long, value_name = "NAME", value_parser = not_empty())]
    writer: Option<OsString>,
    /// Skip the keys that another authenticated user wrote last
    #[arg(long, value_name = "USER", value_parser = not_empty())]
    by_user: Option<OsString>,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
    /// List every key that differs, and change nothing
    #[arg(long, conflicts_with = "yes")]
    dry_run: bool,
    /// All 16 databases, as after a FLUSHALL
    #[arg(long)]
    all_dbs: bool,
    /// Leave out the keys whose history does not reach back so far, rather than fail
    #[arg(long)]
    skip_compacted: bool,
    /// Whom to credit the new versions to
    #[arg(long = "as", env = "ASOFKV_WRITER", value_name = "NAME", default_value = "revert")]
    credited: String,
}

struct Job<'a> {
    flags: &'a Revert,
    client: Client,
    dbs: Vec<u32>,
    prefix: Vec<u8>,
    at: Timestamp,
    hold: RepairHold,
    /// Counts of what has been reverted. It is `None` until the first write may have been sent.
    done: Option<Counts>,
    compacted: BTreeSet<Bytes>,
}

impl Revert {
    pub async fn run(&self, connection: &Connection, output: &mut Output) -> Result<()> {
        let interrupted = pin!(stop::requested(false)?);
        let client = connection.client(Some(&self.credited))?;
        let at = client.snapshot_at(&*self.at).await?.timestamp();
        let dbs = if self.all_dbs { (0..Db::COUNT as u32).collect() } else { vec![connection.db] };
        let prefix = self.key.clone().map_or_else(|| prefix_of(self.prefix.clone()), raw);
        let mut job = Job {
            flags: self,
            hold: RepairHold::new(&client, "revert", dbs[0], &prefix, at),
            at,
            client: client.with_timeout(connection.timeout.max(PAGE_TIMEOUT)),
            dbs,
            prefix,
            done: None,
            compacted: BTreeSet::new(),
        };
        let outcome = tokio::select! {
            outcome = job.run(output) => outcome,
            () = interrupted => Err(anyhow!("the revert was interrupted")),
        };
        let is_denied =
            |error: &anyhow::Error| matches!(error.downcast_ref(), Some(Error::Denied(_)));
        match (&outcome, job.done) {
            (Err(error), Some(done)) if done.changed() > 0 || !is_denied(error) => eprintln!(
                "Stopped after {} or so. To finish, run it again with --at {}.",
                counted(done.changed(), "key"),
                time(job.at)
            ),
            _ => job.hold.release().await,
        }
        outcome
    }
}

impl Job<'_> {
    async fn run(&mut self, output: &mut Output) -> Result<()> {
        if !self.flags.dry_run {
            self.hold.place().await?;
        }
        let as_of = self.client.snapshot().await?.timestamp();
        let select = if self.flags.key.is_some() { sdk::Revert::key } else { sdk::Revert::prefix };
        let revert = select(&self.prefix, self.at).as_of(as_of);
        let revert =
            self.flags.by_user.clone().map(raw).into_iter().fold(revert, sdk::Revert::user);
        let revert =
            self.flags.writer.clone().map(raw).into_iter().fold(revert, sdk::Revert::writer);
        let revert = if self.flags.skip_compacted { revert.skip_compacted() } else { revert };

        let planned = self.preview(&revert, output).await?;
        let plan = self.describe(planned);
        if planned.shared > 0 {
            eprintln!(
                "In {}, this also takes back the changes of the writers under ALSO. `asofkv undo` keeps those.",
                counted(planned.shared, "key")
            );
        }
        if self.flags.dry_run || planned.changed() + planned.skipped == 0 {
            return output.announce(planned.row(false, self.at, as_of), &plan);
        } else if output.is_json {
            eprintln!("{plan}");
        } else {
            output.announce(Vec::new(), &plan)?;
        }
        if planned.changed() > 0 && !self.flags.yes {
            confirm(&format!("Revert {}?", counted(planned.changed(), "key"))).await?;
        }

        let done = self.apply(&revert, planned.changed(), output).await?;
        let mut line = format!(
            "Reverted {}, and skipped {}.",
            counted(done.changed(), "key"),
            HumanCount(done.skipped)
        );
        if done.changed() > 0 {
            line += &format!(" To undo this, revert with {}.", self.flags_to_undo(as_of));
        }
        output.announce(done.row(true, self.at, as_of), &line)?;
        ensure!(done.half_done == 0, "not every key is whole; run it again, without --writer");
        Ok(())
    }

    fn flags_to_undo(&self, as_of: Timestamp) -> String {
        let Revert { key, prefix, credited, all_dbs, skip_compacted, .. } = self.flags;
        format!(
            "{} {}{} --at {} --writer {}",
            if *all_dbs { "--all-dbs".to_owned() } else { format!("--db {}", self.dbs[0]) },
            shell::key_or_prefix(key.as_deref(), prefix.as_deref()),
            if *skip_compacted { " --skip-compacted" } else { "" },
            time(as_of),
            shell::word(credited),
        )
    }

    async fn walk(
        &mut self,
        pages: impl Fn(&Client) -> sdk::Reverting,
        mut visit: impl FnMut(&mut Self, u32, &[RevertChange]) -> Result<()>,
    ) -> Result<()> {
        for db in self.dbs.clone() {
            let mut pages = pages(&self.client.with_db(db));
            loop {
                self.hold.renew_if_due().await?;
                let Some(page) = pages.next_page().await? else { break };
                for prefix in
                    pages.compacted().iter().filter(|it| self.compacted.insert((*it).clone()))
                {
                    eprintln!(
                        "Leaving out {}, whose history does not reach back so far.",
                        quoted(prefix)
                    );
                }
                visit(self, db, &page)?;
            }
        }
        Ok(())
    }

    async fn preview(&mut self, revert: &sdk::Revert, output: &mut Output) -> Result<Counts> {
        let shown = match self.flags {
            Revert { dry_run: true, .. } => u64::MAX,
            Revert { yes: true, .. } if output.is_json => 0,
            _ => PREVIEWED_KEYS,
        };
        let (mut counts, mut progress) =
            (Counts::default(), Progress::new("Comparing", "keys differ", None));
        let visit = |job: &mut Self, db, page: &[RevertChange]| {
            progress.add(page.len() as u64);
            progress.suspend(|| {
                for change in page {
                    if counts.changed() + counts.skipped < shown {
                        output.row(row(job.flags.all_dbs, db, change)).map_err(cannot_write)?;
                    }
                    counts.add(change);
                }
                Ok(())
            })
        };
        self.walk(|client| client.preview_revert(revert), visit).await?;
        progress.suspend(|| output.flush()).map_err(cannot_write)?;
        let unlisted = (counts.changed() + counts.skipped).saturating_sub(shown);
        if unlisted > 0 && !output.is_json {
            drop(progress);
            let line = format!("… and {} more, which --dry-run lists.", HumanCount(unlisted));
            output.announce(Vec::new(), &line)?;
        }
        Ok(counts)
    }

    /// Applies the revert. If the preview found no key to change, this only lists the skipped keys.
    async fn apply(
        &mut self,
        revert: &sdk::Revert,
        keys: u64,
        output: &mut Output,
    ) -> Result<Counts> {
        let mut progress = Progress::new("Reverting", "keys", Some(keys));
        self.done = Some(Counts::default());
        let visit = |job: &mut Self, db, page: &[RevertChange]| {
            for change in page {
                job.done.get_or_insert_default().add(change);
                let Some(line) = left_alone(db, change) else {
                    progress.add(1);
                    continue;
                };
                let mut row = row(job.flags.all_dbs, db, change);
                row.retain(|(name, _)| !["now", "then", "also"].contains(name));
                progress.suspend(|| output.announce(row, &line))?;
            }
            Ok(())
        };
        let pages = if keys > 0 { Client::apply_revert } else { Client::preview_revert };
        self.walk(|client| pages(client, revert), visit).await?;
        Ok(self.done.take().unwrap_or_default())
    }

    fn describe(&self, planned: Counts) -> String {
        let keys = match (&self.prefix[..], &self.dbs[..]) {
            ([], [db]) => format!("db {db} (--all-dbs takes all 16)"),
            ([], _) => "all databases".to_owned(),
            (prefix, [db]) => format!("{} in db {db}", quoted(prefix)),
            (prefix, _) => format!("{} in all databases", quoted(prefix)),
        };
        let Counts { restored, recreated, removed, skipped, .. } = planned;
        let [restored, recreated, removed, skipped] =
            [restored, recreated, removed, skipped].map(HumanCount);
        match planned.changed() + planned.skipped {
            0 => format!("Nothing under {keys} differs from {}.", time(self.at)),
            _ => format!(
                "Back to {} for {keys}: {restored} to restore, {recreated} to recreate, {removed} to remove, {skipped} to skip.",
                time(self.at)
            ),
        }
    }
}
