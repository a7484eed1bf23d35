//! `asofkv undo`: takes back the changes of one writer or user, and keeps everyone else's.
//!
//! It previews the changes at one timestamp, asks for confirmation, and then has the nodes apply
//! them a page at a time.

use std::ffi::OsString;
use std::pin::pin;

use anyhow::{Result, anyhow, ensure};
use asofkv_client::{self as sdk, Client, ConflictReason, UndoItem, UndoPage, Value};
use asofkv_commands::time::format_unix_ms;
use clap::{ArgGroup, Args};
use indicatif::HumanCount;

use super::changes::plain;
use super::confirm::confirm;
use super::flags::Connection;
use super::keys::{prefix_of, raw};
use super::output::{Cell, Output, Row, cannot_write, counted, time};
use super::progress::Progress;
use super::repair_hold::RepairHold;
use super::revert::PAGE_TIMEOUT;
use super::shell;
use crate::flag_values::not_empty;
use crate::stop;

/// Without `--dry-run`, the preview lists this many changes. It always lists every conflict.
const PREVIEWED_CHANGES: u64 = 50;

#[derive(Args)]
#[command(group = ArgGroup::new("whose").required(true))]
pub struct Undo {
    /// Take back this writer's changes
    #[arg(long, group = "whose", value_name = "NAME", value_parser = not_empty())]
    writer: Option<OsString>,
    /// Take back this authenticated user's changes
    #[arg(long, group = "whose", value_name = "USER", value_parser = not_empty())]
    by_user: Option<OsString>,
    /// Those after this time
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    from: String,
    /// Those up to this time; the default is now
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    to: Option<String>,
    /// Only in the keys that start with this
    #[arg(long)]
    prefix: Option<OsString>,
    /// Only in this key
    #[arg(long, conflicts_with = "prefix")]
    key: Option<OsString>,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
    /// List every change and conflict, and change nothing
    #[arg(long, conflicts_with = "yes")]
    dry_run: bool,
    /// Whom to credit the new versions to
    #[arg(long = "as", env = "ASOFKV_WRITER", value_name = "NAME", default_value = "undo")]
    credited: String,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    keys: u64,
    changes: u64,
    conflicts: u64,
}

struct Job<'a> {
    flags: &'a Undo,
    client: Client,
    db: u32,
    hold: RepairHold,
    /// Whether some pages may have been applied, and others not.
    is_half_done: bool,
}

impl Undo {
    pub async fn run(&self, connection: &Connection, output: &mut Output) -> Result<()> {
        let interrupted = pin!(stop::requested(false)?);
        let client = connection.client(Some(&self.credited))?;
        let from = client.snapshot_at(&*self.from).await?.timestamp();
        let prefix = self.key.clone().map_or_else(|| prefix_of(self.prefix.clone()), raw);
        let undo = match self.by_user.clone().map(raw) {
            Some(user) => sdk::Undo::user(user, from),
            None => sdk::Undo::writer(self.writer.clone().map(raw).unwrap_or_default(), from),
        };
        let mut undo = if self.key.is_some() { undo.key(&prefix) } else { undo.prefix(&prefix) };
        if let Some(to) = &self.to {
            undo = undo.through(client.snapshot_at(&**to).await?.timestamp());
        }
        let mut job = Job {
            flags: self,
            hold: RepairHold::new(&client, "undo", connection.db, &prefix, from),
            client: client.with_timeout(connection.timeout.max(PAGE_TIMEOUT)),
            db: connection.db,
            is_half_done: false,
        };
        let outcome = tokio::select! {
            outcome = job.run(undo, output) => outcome,
            () = interrupted => Err(anyhow!("the undo was interrupted")),
        };
        if outcome.is_err() && job.is_half_done {
            eprintln!(
                "To finish, run it again with --from {}. Nothing is taken back twice.",
                time(from)
            );
        } else {
            job.hold.release().await;
        }
        outcome
    }
}

impl Job<'_> {
    async fn run(&mut self, undo: sdk::Undo, output: &mut Output) -> Result<()> {
        if !self.flags.dry_run {
            self.hold.place().await?;
        }
        let as_of = self.client.snapshot().await?.timestamp();
        let undo = undo.as_of(as_of);
        let planned = self.preview(&undo, output).await?;
        let summary = |totals: Totals, is_applied| {
            vec![
                ("applied", Cell::Flag(is_applied)),
                ("as_of", Cell::time(as_of)),
                ("keys", Cell::Number(totals.keys)),
                ("changes", Cell::Number(totals.changes)),
                ("conflicts", Cell::Number(totals.conflicts)),
            ]
        };
        let plan = match planned.changes + planned.conflicts {
            0 => "There is nothing to take back.".to_owned(),
            _ => format!("To take back: {}.", planned.describe()),
        };
        if self.flags.dry_run || planned.changes == 0 {
            return output.announce(summary(planned, false), &plan);
        } else if output.is_json {
            eprintln!("{plan}");
        } else {
            output.announce(Vec::new(), &plan)?;
        }
        if !self.flags.yes {
            confirm(&format!("Change {}?", counted(planned.keys, "key"))).await?;
        }

        // Another undo may have run since the preview, under the same name.
        let began = self.client.snapshot().await?.timestamp();
        let (done, skipped_keys) = self.apply(&undo, planned.keys, output).await?;
        let ended = self.client.snapshot().await?.timestamp();
        let line = format!(
            "Took back {}. To undo this, run undo with --db {} {} --writer {} --from {} --to {}.",
            done.describe(),
            self.db,
            shell::key_or_prefix(self.flags.key.as_deref(), self.flags.prefix.as_deref()),
            shell::word(&self.flags.credited),
            time(began),
            time(ended),
        );
        output.announce(summary(done, true), &line)?;
        let skipped = counted(skipped_keys, "key");
        ensure!(
            skipped_keys == 0,
            "left out {skipped} that changed after the preview; run it again"
        );
        Ok(())
    }

    async fn preview(&mut self, undo: &sdk::Undo, output: &mut Output) -> Result<Totals> {
        let shown = if self.flags.dry_run { u64::MAX } else { PREVIEWED_CHANGES };
        let (mut pages, mut totals, mut listed) =
            (self.client.preview_undo(undo), Totals::default(), 0);
        let mut progress = Progress::new("Replaying", "keys differ", None);
        while let Some(page) = pages.next_page().await? {
            totals.add(&page);
            progress.add(page.keys);
            for item in page.items {
                listed += u64::from(item.conflict.is_none());
                if item.conflict.is_some() || listed <= shown {
                    progress.suspend(|| output.row(row(item))).map_err(cannot_write)?;
                }
            }
            self.hold.renew_if_due().await?;
        }
        drop(progress);
        if listed > shown && !output.is_json {
            let line = format!("… and {} more, which --dry-run lists.", HumanCount(listed - shown));
            output.announce(Vec::new(), &line)?;
        }
        output.flush().map_err(cannot_write).map(|()| totals)
    }

    /// Also returns how many keys were left out because of a write that the preview had not shown.
    async fn apply(
        &mut self,
        undo: &sdk::Undo,
        keys: u64,
        output: &mut Output,
    ) -> Result<(Totals, u64)> {
        let (mut pages, mut totals, mut skipped_keys) =
            (self.client.apply_undo(undo), Totals::default(), 0);
        let mut progress = Progress::new("Undoing", "keys", Some(keys));
        self.is_half_done = true;
        while let Some(page) = pages.next_page().await? {
            totals.add(&page);
            progress.add(page.keys);
            for item in page.items {
                let reason = item.conflict.as_ref().map(|it| it.reason);
                skipped_keys += u64::from(reason == Some(ConflictReason::ChangedSince));
                progress.suspend(|| output.row(row(item))).map_err(cannot_write)?;
            }
            self.hold.renew_if_due().await?;
        }
        self.is_half_done = false;
        Ok((totals, skipped_keys))
    }
}

impl Totals {
    fn add(&mut self, page: &UndoPage) {
        self.keys += page.keys;
        self.changes += page.changes;
        self.conflicts += page.conflicts;
    }

    fn describe(self) -> String {
        let (changes, keys) = (counted(self.changes, "change"), counted(self.keys, "key"));
        format!("{changes} in {keys}, with {} left alone", counted(self.conflicts, "conflict"))
    }
}

fn row(item: UndoItem) -> Row {
    let UndoItem { key, kind, member, is_deadline, now, after, conflict, .. } = item;
    let action = match (&conflict, &now, &after) {
        (Some(_), ..) => "conflict",
        _ if is_deadline => "deadline",
        (None, Value::Nil, _) => "add",
        (None, _, Value::Nil) => "remove",
        _ => "restore",
    };
    let cell = |value| match value {
        Value::Nil => Cell::Missing,
        Value::Integer(unix_ms) if is_deadline => Cell::Text(format_unix_ms(unix_ms)),
        Value::Text(text) => Cell::bytes(text),
        other => Cell::Json(plain(other)),
    };
    let of_conflict =
        |cell: fn(&sdk::Conflict) -> Cell| conflict.as_ref().map_or(Cell::Missing, cell);
    vec![
        ("action", Cell::Text(action.to_owned())),
        ("key", Cell::bytes(key)),
        ("_type", Cell::Text(kind)),
        ("member", member.map_or(Cell::Missing, Cell::bytes)),
        ("now", cell(now)),
        ("after", cell(after)),
        (
            "reason",
            of_conflict(|it| {
                Cell::Text(it.reason.as_str_name().trim_start_matches("REASON_").to_lowercase())
            }),
        ),
        ("by", of_conflict(|it| Cell::Text(it.writer.clone()))),
        ("_user", of_conflict(|it| Cell::Text(it.user.clone()))),
        ("_time", of_conflict(|it| Cell::time(it.timestamp))),
    ]
}
