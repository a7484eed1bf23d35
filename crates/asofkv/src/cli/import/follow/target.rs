//! The cluster, as the follower of one shard writes to it.

use std::time::Duration;

use anyhow::Result;
use asofkv_client::{Client, Error, Operation, Timestamp, Txn, Value, Version};
use bytes::Bytes;
use tokio::time::sleep;

use super::position::Position;
use super::{Break, Following};
use crate::cli::import::source::Shard;

/// The hold ends after this long, in case the import is killed and never run again.
const HOLD_LASTS: Duration = Duration::from_secs(24 * 3600);
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const DELETED_TOGETHER: usize = 1000;
/// The writer of the versions with which the leader removes expired fields.
const UPKEEP_WRITER: &str = "asofkv";

#[derive(Default)]
pub struct Swept {
    pub removed: u64,
    /// The keys that stay because someone else wrote them last.
    pub of_others: u64,
}

pub struct Target<'a, 'o> {
    all: &'a Following<'a, 'o>,
    client: &'a Client,
    /// The name of the position, and of the hold.
    name: String,
    /// The position as the cluster has it.
    stored: Bytes,
}

impl<'a, 'o> Target<'a, 'o> {
    pub async fn open(all: &'a Following<'a, 'o>, shard: usize) -> Result<Self, Error> {
        let name = format!("import:{}:{shard}", all.writer);
        let mut target = Self { all, client: all.client, name, stored: Bytes::new() };
        target.stored = target.read_position().await?;
        Ok(target)
    }

    async fn read_position(&self) -> Result<Bytes, Error> {
        match self.client.command(["IMPORT", "POSITION", &self.name]).await? {
            Value::Text(text) => Ok(text),
            _ => Ok(Bytes::new()),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.stored.is_empty()
    }

    pub fn position(&self) -> Option<Position> {
        serde_json::from_slice(&self.stored).ok()
    }

    fn advance(&self, new: &[u8], option: Option<&str>) -> Operation {
        let words = [b"IMPORT", &b"ADVANCE"[..], self.name.as_bytes(), &self.stored, new];
        Operation::command(words.into_iter().chain(option.map(str::as_bytes)))
    }

    /// Returns a step that fails if the position has changed.
    pub fn fence(&self) -> Operation {
        self.advance(&self.stored, None)
    }

    /// Runs the steps, and stores the position with them, exactly once. If the cluster refuses a step,
    /// this returns the reason, and nothing has been written.
    pub async fn commit(
        &mut self,
        steps: &[Operation],
        position: &Position,
    ) -> Result<Result<(), String>, Break> {
        let new = Bytes::from(serde_json::to_vec(position).map_err(anyhow::Error::from)?);
        let mut has_failed = false;
        loop {
            let txn =
                steps.iter().cloned().fold(Txn::new().then(self.advance(&new, None)), Txn::then);
            match self.client.txn(txn).await {
                Ok(_) => break,
                Err(Error::Invalid(reason)) => return Ok(Err(reason)),
                // An earlier attempt has been applied.
                Err(Error::Conflict(_)) if self.read_position().await? == new => break,
                Err(error) => match Break::from(error) {
                    Break::Transient(cause) if !has_failed => {
                        self.all.report.note(&format!("Waiting for the cluster: {cause}"));
                        has_failed = true;
                    }
                    Break::Transient(_) => sleep(RETRY_PAUSE).await,
                    other => return Err(other),
                },
            }
        }
        self.stored = new;
        Ok(Ok(()))
    }

    pub async fn store(&mut self, position: &Position) -> Result<(), Break> {
        self.commit(&[], position).await?.map_err(|reason| Error::Invalid(reason).into())
    }

    /// Makes the next session start with a snapshot.
    pub async fn forget(self) -> Result<(), Error> {
        self.client.write(self.advance(b"", None)).await?;
        self.client.release(&self.name).await.map(drop)
    }

    /// Keeps the position, but lets the cluster collect history and remove expired fields again.
    pub async fn close(self) -> Result<(), Error> {
        self.client.write(self.advance(&self.stored, Some("STOPPED"))).await?;
        self.client.release(&self.name).await.map(drop)
    }

    /// Keeps the history from a time on. Returns false if some of it has gone already.
    pub async fn hold(&self, from: u64) -> Result<bool, Error> {
        match self.client.hold(&self.name, Timestamp(from), "", Some(HOLD_LASTS)).await {
            Err(Error::Compacted(_)) => Ok(false),
            placed => placed.map(|()| true),
        }
    }

    /// Keeps the history from now on, and returns the time.
    pub async fn hold_from_now(&self) -> Result<u64, Error> {
        self.client.hold_what_is_left(&self.name, "now", "", Some(HOLD_LASTS)).await?;
        self.now().await
    }

    pub async fn now(&self) -> Result<u64, Error> {
        Ok(self.client.snapshot().await?.timestamp().0)
    }

    pub async fn has_keys(&self, db: u64) -> Result<bool, Error> {
        Ok(self.client.with_db(db as u32).command(["DBSIZE"]).await? != Value::Integer(0))
    }

    /// Deletes the shard's keys that this import last wrote at or before a time.
    pub async fn remove_keys(&self, shard: &Shard, db: u64, through: u64) -> Result<Swept, Error> {
        let client = self.client.with_db(db as u32);
        let (mut keys, mut names, mut swept) = (client.keys(""), Vec::new(), Swept::default());
        loop {
            let next = keys.next().await?;
            match next.as_ref().filter(|it| it.timestamp.0 <= through && shard.has(db, &it.key)) {
                Some(old) if self.is_imported(&client, old).await? => names.push(old.key.clone()),
                Some(_) => swept.of_others += 1,
                None => {}
            }
            if names.len() == DELETED_TOGETHER || (next.is_none() && !names.is_empty()) {
                swept.removed += names.len() as u64;
                let delete = Operation::command(["DEL".into()].into_iter().chain(names.drain(..)));
                client.txn(Txn::new().then(self.fence()).then(delete)).await?;
            }
            if next.is_none() {
                return Ok(swept);
            }
        }
    }

    async fn is_imported(&self, client: &Client, version: &Version) -> Result<bool, Error> {
        if version.writer != UPKEEP_WRITER {
            return Ok(version.writer == self.all.writer);
        }
        let mut history = client.history(&version.key);
        while let Some(earlier) = history.next().await? {
            if earlier.writer != UPKEEP_WRITER {
                return Ok(earlier.writer == self.all.writer);
            }
        }
        Ok(false)
    }
}
