//! Follows one shard for as long as one connection to its master lasts.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use asofkv_client::{Operation, Timestamp};
use asofkv_commands::Command;
use asofkv_rdb::{Entry, ReplicatedCommand};
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::lag::{Lag, SAMPLE_INTERVAL};
use super::master::{self, Commands, Start};
use super::position::Position;
use super::target::{Swept, Target};
use super::translate::{Action, Skipped, copied_dbs, translate};
use super::{Break, Following};
use crate::cli::escape;
use crate::cli::import::file::Dump;
use crate::cli::import::loader::{Loader, Replica, replayed};
use crate::cli::import::source::{Layout, Link, Shard, field_of};
use crate::cli::output::counted;

const SAMPLE_TIMEOUT: Duration = Duration::from_secs(2);
const RENEWAL_INTERVAL: Duration = Duration::from_secs(30);
/// How far the source's clock may be behind the cluster's.
const CLOCK_MARGIN: Duration = Duration::from_secs(60);
const LISTED_COMMANDS: u64 = 1000;

pub struct Session<'a, 'o> {
    all: &'a Following<'a, 'o>,
    shard: Shard,
    lag: &'a RefCell<Lag>,
    target: Target<'a, 'o>,
    position: Position,
    /// A second connection, on which the master is asked for its offset.
    control: Option<Link>,
}

/// A command to apply, with the offset and the selected database after it.
struct Step {
    command: Command,
    end: (u64, u64),
}

impl<'a, 'o> Session<'a, 'o> {
    /// Returns once a stop has been requested, and all that the source had then is applied.
    pub async fn run(
        all: &'a Following<'a, 'o>,
        index: usize,
        lag: &'a RefCell<Lag>,
    ) -> Result<(), Break> {
        let (layout, fingerprint) = (all.read_layout().await?, all.layout.borrow().fingerprint());
        if layout.fingerprint() != fingerprint {
            return Err(Break::Resharded);
        }
        let (shard, target) = (layout.shards[index].clone(), Target::open(all, index).await?);
        all.layout.replace(layout);
        let mut control = Link::open(&shard.server).await?;
        control.call(&["INFO", "replication"]).await?.map_err(|refusal| {
            Break::Fatal(anyhow!("the source has refused INFO: {}", escape(refusal.as_bytes())))
        })?;

        let mut resumed =
            target.position().filter(|it| it.layout == fingerprint && it.replication_id.is_some());
        if let Some(position) = &resumed
            && !target.hold(position.history_needed_from).await?
        {
            resumed = None;
        }
        let mut link = Link::open(&shard.server).await?;
        let resume =
            resumed.as_ref().and_then(|it| Some((it.replication_id.as_deref()?, it.offset)));
        let start = master::request(&mut link, resume).await?;
        let run = target.now().await?;
        let position = Position {
            run,
            ..resumed.unwrap_or(Position { layout: fingerprint, ..Position::default() })
        };
        let mut session = Self { all, shard, lag, target, position, control: Some(control) };
        let commands = match start {
            Start::Partial { id } => {
                session.position.replication_id = id.or(session.position.replication_id);
                session.target.store(&session.position).await?;
                all.report.note(&format!("Resuming {} where it was left.", session.shard.server));
                Commands::receive(link)?
            }
            Start::Full { id, offset } => {
                lag.borrow_mut().has_asked_for_snapshot = true;
                all.report.note(&format!("Copying a snapshot of {}.", session.shard.server));
                let (snapshot, commands) =
                    (master::download(&mut link).await?, Commands::receive(link)?);
                all.loading.update(|count| count + 1);
                let loaded = session.load(snapshot, id, offset).await;
                all.loading.update(|count| count - 1);
                if all.loading.get() == 0 {
                    all.report.finish().map_err(Break::Fatal)?;
                }
                loaded.map(|()| commands)?
            }
        };
        session.follow(commands).await
    }

    async fn load(&mut self, snapshot: File, id: String, offset: u64) -> Result<(), Break> {
        let (report, only_db) = (self.all.report, self.shard.server.only_db);
        let dump =
            Dump::check(snapshot, move |entry: &Entry| only_db.is_none_or(|db| db == entry.db))
                .await;
        let dump = dump.context("the source's snapshot cannot be used").map_err(Break::Fatal)?;
        let (now, mut used_dbs) = (self.target.hold_from_now().await?, Vec::new());
        for db in copied_dbs(only_db) {
            used_dbs.extend(self.target.has_keys(db).await?.then_some(db));
        }
        self.position = Position {
            replication_id: None,
            offset,
            db: dump.stream_db,
            snapshot_time: now,
            flush_times: BTreeMap::new(),
            history_needed_from: now,
            ..self.position.clone()
        };
        self.target.store(&self.position).await?;

        let mut loader = Loader::new(self.all.client, report);
        loader.replica = Some(Replica { fence: self.target.fence(), since: Timestamp(now) });
        if self.all.loading.get() == 1 {
            report.show_progress("Importing", self.shard.slots.is_none().then_some(dump.keys));
        }
        loader.load(dump.into_batches()).await?;
        for db in used_dbs {
            let Swept { removed, of_others } =
                self.target.remove_keys(&self.shard, db, now).await?;
            if of_others > 0 {
                report.note(&format!(
                    "Warning: db {db} also has {} of other writers. If the source creates a key of the \
                     same name, its commands are applied to what is there.",
                    counted(of_others, "key")
                ));
            }
            if removed > 0 {
                let keys = counted(removed, "imported key");
                report.note(&format!("Removed {keys} from db {db} that the source no longer has."));
            }
        }
        self.position.replication_id = Some(id);
        self.target.store(&self.position).await
    }

    async fn follow(mut self, mut commands: Commands) -> Result<(), Break> {
        let (mut samples, mut renewed) = (interval(SAMPLE_INTERVAL), Instant::now());
        samples.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            self.lag.borrow_mut().note_applied(self.position.offset);
            commands.acknowledge(self.position.offset);
            let complete_at = self.lag.borrow().complete_at;
            if self.all.stop_requested.get().is_some_and(|requested| complete_at >= Some(requested))
            {
                return Ok(self.target.close().await?);
            } else if renewed.elapsed() > RENEWAL_INTERVAL {
                self.renew(complete_at).await?;
                renewed = Instant::now();
            }
            tokio::select! {
                biased;
                _ = samples.tick() => {
                    self.sample().await?;
                    samples.reset();
                }
                batch = commands.next() => self.apply(batch?).await?,
            }
        }
    }

    /// Asks the master for its offset. If it cannot be reached, what it has sent is still applied.
    async fn sample(&mut self) -> Result<(), Break> {
        let (asked_at, control) = (Instant::now(), self.control.take());
        let ask = async {
            let mut link = if let Some(link) = control {
                link
            } else {
                Link::open(&self.shard.server).await?
            };
            let info = link.call(&["INFO", "replication"]).await?.map_err(anyhow::Error::msg)?;
            let nodes = if self.shard.slots.is_some() {
                link.call(&["CLUSTER", "NODES"]).await?.ok()
            } else {
                None
            };
            anyhow::Ok((link, info, nodes))
        };
        let Ok(Ok((link, info, nodes))) = timeout(SAMPLE_TIMEOUT, ask).await else { return Ok(()) };
        self.control = Some(link);
        if let Some(layout) =
            nodes.map(|nodes| Layout::parse(&self.shard.server, &nodes)).transpose()?
            && (layout.is_migrating || layout.fingerprint() != self.position.layout)
        {
            return Err(Break::Resharded);
        }
        let offset = field_of(&info, "master_repl_offset").and_then(|offset| offset.parse().ok());
        if field_of(&info, "master_replid") == self.position.replication_id.as_deref() {
            offset
                .into_iter()
                .for_each(|offset| self.lag.borrow_mut().note_source(asked_at, offset));
        }
        Ok(())
    }

    /// Moves the hold up to what is still needed, and shows the cluster that the import is alive.
    async fn renew(&mut self, complete_at: Option<Instant>) -> Result<(), Break> {
        if let Some(complete_at) = complete_at {
            let now = self.target.now().await?;
            let needed_from =
                now.saturating_sub((complete_at.elapsed() + CLOCK_MARGIN).as_nanos() as u64);
            self.position.history_needed_from = self.position.history_needed_from.max(needed_from);
        }
        self.target.store(&self.position).await?;
        let is_held = self.target.hold(self.position.history_needed_from).await?;
        is_held.then_some(()).ok_or_else(|| anyhow!("the import's hold has been released").into())
    }

    async fn apply(&mut self, batch: Vec<ReplicatedCommand>) -> Result<(), Break> {
        let (mut steps, mut offset, mut db) = (Vec::new(), self.position.offset, self.position.db);
        for command in batch {
            let start = (offset, db);
            offset += command.bytes;
            match translate(command, db, self.shard.server.only_db) {
                Action::Apply(command) => steps.push(Step { command, end: (offset, db) }),
                Action::Ignore => {}
                Action::Select(selected) => db = selected,
                Action::Skip(skipped) => self.skip(db, skipped)?,
                Action::Flush(dbs) => {
                    self.commit(&std::mem::take(&mut steps), start).await?;
                    self.flush(dbs).await?;
                    self.commit(&[], (offset, db)).await?;
                }
                Action::Resynchronize(reason) => {
                    self.position.replication_id = None;
                    return self
                        .target
                        .store(&self.position)
                        .await
                        .and(Err(anyhow!(reason).into()));
                }
                Action::Resharded => return Err(Break::Resharded),
            }
        }
        self.commit(&steps, (offset, db)).await
    }

    async fn flush(&mut self, dbs: Vec<u64>) -> Result<(), Break> {
        let now = self.target.now().await?;
        for db in dbs {
            self.target.remove_keys(&self.shard, db, now).await?;
            self.position.flush_times.insert(db, now + 1);
        }
        Ok(())
    }

    /// Applies the steps in one transaction. If the cluster refuses that, it is halved until the
    /// command at fault is alone, and can be skipped.
    async fn commit(&mut self, steps: &[Step], end: (u64, u64)) -> Result<(), Break> {
        let mut waiting = vec![(steps, end)];
        while let Some((steps, end @ (offset, db))) = waiting.pop() {
            let position = Position { offset, db, ..self.position.clone() };
            let operations = Vec::from_iter(steps.iter().map(|step| self.operation(&step.command)));
            match (self.target.commit(&operations, &position).await?, steps) {
                (Ok(()), _) => {
                    self.position = position;
                    self.all.applied_commands.update(|count| count + steps.len() as u64);
                }
                (Err(reason), []) => return Err(Break::Fatal(anyhow!(reason))),
                (Err(reason), [Step { command, end: (_, db) }]) => {
                    // Each shard of a cluster deletes the same library.
                    if command.spec.name != "function|delete" {
                        self.skip(*db, Skipped::of(command, reason))?;
                    }
                    waiting.push((&[], end));
                }
                (Err(_), _) => {
                    let (first, second) = steps.split_at(steps.len() / 2);
                    waiting.extend([(second, end), (first, first[first.len() - 1].end)]);
                }
            }
        }
        Ok(())
    }

    fn operation(&self, command: &Command) -> Operation {
        let (db, words) = (command.db.number(), command.words().iter().map(|word| word[..].into()));
        replayed(self.position.since(db.into()), words).with_db(db.into())
    }

    fn skip(&self, db: u64, Skipped { name, key, reason }: Skipped) -> Result<(), Break> {
        self.all.skipped_commands.update(|count| count + 1);
        if self.all.skipped_commands.get() > LISTED_COMMANDS {
            return Ok(());
        }
        let start = if key.is_some() { "Skipped a command on" } else { "Skipped a command" };
        let reason = format!("{name}: {}", reason.trim_start_matches("ERR "));
        self.all.report.list(start, Some(db), key.as_deref(), &reason).map_err(Break::Fatal)
    }
}
