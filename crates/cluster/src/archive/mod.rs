//! The archive tier: the object store that holds old versions, and the jobs that fill and empty it.
//!
//! The leader's [`uploader`] uploads segments and commits them to the manifest. Every node's
//! [`adopter`] then reads each segment back before the node drops its own copies. Archive failures
//! are retried, and never stop a node or a write.

pub mod adopter;
mod bucket;
pub mod uploader;

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use asofkv_replication::Env;
use asofkv_store::{Error, Result, Segment, SegmentId, Store, Timestamp};
use bytes::Bytes;

use self::bucket::{Bucket, down};
use crate::data_dir::DataDir;
use crate::encryption::Keyring;
use crate::object_storage::{FailureLog, ObjectClient, StorageUrl};

/// How long a read waits for one block.
const BLOCK_TIMEOUT: Duration = Duration::from_secs(3);

/// This node's access to the archive, and its record of recent failures.
pub struct Archive {
    bucket: Option<Bucket>,
    env: Env,
    reading: FailureLog,
    adopting: FailureLog,
    uploading: FailureLog,
    /// Damaged segments. A report expires unless reads keep hitting the damage, because nothing
    /// else shows that a file has been restored.
    damage: FailureLog,
    /// The time up to which this node, as the leader, has carried out erasures in the archive.
    erased_through: AtomicU64,
}

/// The state of the archive, as far as this node has seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ArchiveHealth {
    /// The node has no `--archive-url`.
    Absent,
    Working,
    Failing(String),
}

impl Archive {
    pub fn open(
        env: Env,
        client: Option<ObjectClient>,
        keys: &Keyring,
        dir: &Arc<DataDir>,
        store: &Store,
    ) -> Self {
        Self {
            bucket: client.map(|client| {
                Bucket::open(client, dir.clone(), keys.clone(), store.segments() == 0)
            }),
            env,
            reading: FailureLog::about("reading from the archive"),
            adopting: FailureLog::about("reading a new segment back"),
            uploading: FailureLog::about("writing to the archive"),
            damage: FailureLog::about("reading a segment"),
            erased_through: AtomicU64::new(0),
        }
    }

    pub fn health(&self) -> ArchiveHealth {
        let outage = [&self.reading, &self.adopting, &self.uploading]
            .into_iter()
            .find_map(FailureLog::cause);
        match outage.or_else(|| self.damage.recent_cause()) {
            _ if self.bucket.is_none() => ArchiveHealth::Absent,
            Some(cause) => ArchiveHealth::Failing(cause),
            None => ArchiveHealth::Working,
        }
    }

    /// Returns the time up to which no segment is known to have an erased value.
    pub fn erased_through(&self, has_segments: bool) -> Timestamp {
        match self.bucket.is_some() || has_segments {
            true => Timestamp(self.erased_through.load(Relaxed)),
            false => Timestamp::NEVER,
        }
    }

    /// Reads a whole segment, for a backup.
    pub async fn fetch(&self, segment: &Segment) -> Result<Bytes> {
        self.bucket()?.get(segment.id, segment.bytes).await
    }

    /// Uploads a segment for a restored cluster, and reads it back to check it.
    pub async fn seed(
        url: &StorageUrl,
        keys: &Keyring,
        dir: &Arc<DataDir>,
        segment: &Segment,
        bytes: Vec<u8>,
    ) -> Result<()> {
        let bucket = Bucket::open(ObjectClient::to(url)?, dir.clone(), keys.clone(), true);
        bucket.put(segment.id, bytes, false).await?;
        segment.check(&bucket.get(segment.id, segment.bytes).await?)
    }

    fn bucket(&self) -> Result<&Bucket> {
        self.bucket.as_ref().ok_or_else(|| down("this node has no --archive-url"))
    }

    /// Returns a reader for one request. It must be used on a thread that may block.
    pub fn reader(&self, wait: ArchiveWait) -> Reader<'_> {
        Reader { archive: self, wait, missed_a_segment: Cell::new(false) }
    }
}

/// How long a read may wait for the archive.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ArchiveWait {
    /// Each block may take up to `BLOCK_TIMEOUT`.
    Full,
    /// Like `Full`, but fails at once if the archive is known to be down, because other requests
    /// are waiting.
    UnlessDown,
    /// Like `UnlessDown`, but all blocks must arrive by this deadline.
    Until(Instant),
}

/// Reads archived blocks for one request.
pub struct Reader<'a> {
    archive: &'a Archive,
    wait: ArchiveWait,
    /// Set if a segment was missing or damaged.
    pub missed_a_segment: Cell<bool>,
}

impl asofkv_store::Archive for Reader<'_> {
    fn read(&self, id: SegmentId, range: Range<u64>) -> Result<Vec<u8>> {
        let Archive { env, reading, .. } = self.archive;
        let bucket = self.archive.bucket()?.clone();
        if let Some(cause) = reading.cause().filter(|_| self.wait != ArchiveWait::Full) {
            return Err(down(cause));
        }
        let time_limit = match self.wait {
            ArchiveWait::Until(deadline) => deadline.saturating_duration_since(Instant::now()),
            _ => BLOCK_TIMEOUT,
        };

        let fetch = async move { bucket.get_range(id, range, time_limit).await };
        let fetched =
            env.wait_blocking(fetch).unwrap_or_else(|| Err(down("the read was given up")));
        match &fetched {
            Err(Error::ArchiveDown(_)) if matches!(self.wait, ArchiveWait::Until(at) if at <= Instant::now()) =>
            {
                let cause = "it took too long for a request that writes; read that past first, so that it is cached";
                reading.begin("a read took too long");
                return Err(down(cause));
            }
            Err(Error::ArchiveDown(cause)) => reading.begin(cause),
            Err(damage) => {
                self.missed_a_segment.set(true);
                self.note_damage(damage);
            }
            Ok(_) => reading.end(),
        }
        fetched.map(Vec::from)
    }

    fn note_damage(&self, damage: &Error) {
        self.archive.bucket.iter().for_each(Bucket::forget_headers);
        self.archive.damage.begin(&damage.to_string());
    }
}
