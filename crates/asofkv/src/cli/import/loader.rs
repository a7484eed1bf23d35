//! Writes the source's records to the cluster, many keys in each transaction.

use std::cell::Cell;
use std::time::UNIX_EPOCH;

use anyhow::Result;
use asofkv_client::{Client, Error, Operation, Timestamp, Txn};
use asofkv_commands::limits;
use asofkv_rdb::{Entry, Record, Value};
use asofkv_store::Db;
use futures_util::future::try_join_all;
use futures_util::stream::{FuturesUnordered, TryStreamExt};

use super::batches::{BATCH_BYTES, Batch, Batches};
use super::report::Report;
use super::writes::{self, Command, Support, Word, word};

const BATCHES_IN_FLIGHT: usize = 4;

pub struct Loader<'a, 'o> {
    client: &'a Client,
    pub report: &'a Report<'o>,
    /// If this is set, keys are written as by a replica, even if they have expired.
    pub replica: Option<Replica>,
    /// The last database that has been listed as out of range.
    listed_db: Cell<u64>,
}

pub struct Replica {
    /// Makes a transaction fail if another import has taken this one's place.
    pub fence: Operation,
    pub since: Timestamp,
}

/// Wraps a command so that it runs as on a replica.
pub fn replayed<'a>(since: Timestamp, words: impl IntoIterator<Item = Word<'a>>) -> Operation {
    Operation::command([word("IMPORT"), word("APPLY"), word(since.0)].into_iter().chain(words))
}

pub fn unix_ms() -> i64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as i64
}

type Key<'k> = (&'k Entry, &'k Value);

impl<'a, 'o> Loader<'a, 'o> {
    pub fn new(client: &'a Client, report: &'a Report<'o>) -> Self {
        Self { client, report, replica: None, listed_db: Cell::default() }
    }

    pub async fn load(&self, mut batches: Batches) -> Result<()> {
        let mut in_flight = FuturesUnordered::new();
        loop {
            let batch = tokio::select! {
                biased;
                written = in_flight.try_next(), if !in_flight.is_empty() => { written?; continue },
                batch = batches.next(), if in_flight.len() < BATCHES_IN_FLIGHT => batch?,
            };
            match batch {
                Some(batch) if batch.bytes <= BATCH_BYTES => {
                    in_flight.push(self.write_batch(batch))
                }
                // A large key takes several transactions, and a scan may return it twice.
                large_or_none => {
                    while in_flight.try_next().await?.is_some() {}
                    let Some(large) = large_or_none else { return Ok(()) };
                    self.write_batch(large).await?;
                }
            }
        }
    }

    async fn write_batch(&self, batch: Batch) -> Result<()> {
        let (mut keys, now_ms) = (Vec::new(), unix_ms());
        for record in &batch.records {
            match record {
                Record::Key(entry) => {
                    keys.extend(self.admit(entry, now_ms)?.map(|value| (entry, value)))
                }
                Record::Library(source) => self.write_library(source).await?,
                Record::Omitted(what) => self.report.list("Skipped", None, None, what)?,
            }
        }
        if keys.len() > 1 {
            match self.send(commands_of(&keys)).await {
                Ok(()) => self.report.count_imported(std::mem::take(&mut keys).len()),
                Err(Error::Invalid(_) | Error::Denied(_)) => {}
                Err(error) => return Err(error.into()),
            }
        }
        try_join_all(keys.into_iter().map(|key| self.write_alone(key))).await.map(drop)
    }

    /// Returns the value if the key is to be written. Otherwise it accounts for the key.
    fn admit<'k>(&self, entry: &'k Entry, now_ms: i64) -> Result<Option<&'k Value>> {
        let (db, name) = (entry.db, &entry.name);
        match &entry.value {
            _ if db >= Db::COUNT as u64 => {
                self.report.count_skipped();
                if self.listed_db.replace(db) != db {
                    self.report.list(
                        "Skipped",
                        Some(db),
                        None,
                        "all of it, as there are only 16 databases",
                    )?;
                }
            }
            _ if self.replica.is_none() && has_expired(entry, now_ms) => {
                self.report.count_expired()
            }
            Err(reason) => self.report.skip_key(db, name, reason)?,
            Ok(Value::String(string)) if string.len() > limits::VALUE_BYTES => {
                self.report.skip_key(db, name, "a value is limited to 16 MiB")?;
            }
            Ok(value) => {
                if let Some(what) = entry.omitted {
                    self.report.list("Left part out of", Some(db), Some(name), what)?;
                }
                return Ok(Some(value));
            }
        }
        Ok(None)
    }

    /// If the cluster refuses the key, it is skipped, and any part that was already written is deleted.
    async fn write_alone(&self, (entry, value): Key<'_>) -> Result<()> {
        let (db, name, mut has_begun) = (entry.db, &entry.name, false);
        let mut write = async |support| {
            for part in writes::parts(entry, value, support) {
                self.send(part.into_iter().map(|command| (db, command))).await?;
                has_begun = true;
                self.report.advance(0);
            }
            Ok(())
        };
        let mut written = write(Support::Everything).await;
        // The cluster may be in the middle of an upgrade, or the user may lack a newer command.
        let left_out = writes::beyond_plain(value);
        if let Err(Error::Invalid(cause) | Error::Denied(cause)) = written.clone()
            && (left_out.is_some() || matches!(value, Value::Stream(_)))
        {
            written = write(Support::Plain).await;
            if let (Ok(()), Some(what)) = (&written, left_out) {
                let reason = format!("{what}, because {}", cause.trim_start_matches("ERR "));
                self.report.list("Left part out of", Some(db), Some(name), &reason)?;
            }
        }
        match written {
            Ok(()) => {
                self.report.count_imported(1);
                Ok(())
            }
            Err(Error::Invalid(mut reason)) => {
                if has_begun {
                    self.send([(db, vec![word("DEL"), name.into()])]).await?;
                    reason += "; it had begun to replace any key of that name, and is deleted";
                }
                self.report.skip_key(db, name, &reason)
            }
            Err(error) => Err(error.into()),
        }
    }

    async fn write_library(&self, source: &[u8]) -> Result<()> {
        let load = vec![word("FUNCTION"), word("LOAD"), word("REPLACE"), source.into()];
        match self.send([(0, load)]).await {
            Err(Error::Invalid(cause) | Error::Denied(cause)) => {
                let first_line = source.split(|&byte| byte == b'\n').next().unwrap_or_default();
                let first_line = String::from_utf8_lossy(&first_line[..first_line.len().min(100)]);
                self.report.list(
                    "Skipped",
                    None,
                    None,
                    &format!("the library `{first_line}`: {cause}"),
                )
            }
            loaded => Ok(loaded?),
        }
    }

    /// Runs commands in one transaction, each in its database.
    async fn send(
        &self,
        commands: impl IntoIterator<Item = (u64, Command<'_>)>,
    ) -> Result<(), Error> {
        let steps = commands.into_iter().map(|(db, words)| match &self.replica {
            Some(replica) => replayed(replica.since, words).with_db(db as u32),
            None => Operation::command(words).with_db(db as u32),
        });
        let fence = self.replica.iter().map(|replica| replica.fence.clone());
        self.client.txn(fence.chain(steps).fold(Txn::new(), Txn::then)).await.map(drop)
    }
}

pub fn has_expired(entry: &Entry, now_ms: i64) -> bool {
    let has_passed = |deadline: Option<i64>| deadline.is_some_and(|ms| ms <= now_ms);
    has_passed(entry.deadline_ms)
        || matches!(&entry.value, Ok(Value::Hash(all)) if all.iter().all(|it| has_passed(it.deadline_ms)))
}

/// Consecutive strings without a deadline share one `MSET`.
fn commands_of<'k>(keys: &[Key<'k>]) -> Vec<(u64, Command<'k>)> {
    let mut commands = Vec::<(u64, Command<'k>)>::new();
    for &(entry, value) in keys {
        let (Value::String(string), None) = (value, entry.deadline_ms) else {
            let own = writes::parts(entry, value, Support::Everything).into_iter().flatten();
            commands.extend(own.map(|command| (entry.db, command)));
            continue;
        };
        let pair = [Word::from(&entry.name), string.into()];
        match commands.last_mut() {
            Some((db, words)) if *db == entry.db && *words[0] == *b"MSET" => words.extend(pair),
            _ => commands.push((entry.db, [word("MSET")].into_iter().chain(pair).collect())),
        }
    }
    commands
}
