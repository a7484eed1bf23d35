//! The archive tier's ties to the world: the object store, and the duties that fill and empty it.
//!
//! The leader's *archivist* uploads segments and commits their manifest. Every node's *adopter*
//! then reads each one back before the node drops its own copies. Whatever goes wrong out there is
//! tried again, and never stops a node or a write.

pub mod adopter;
mod bucket;
mod failure_log;
pub mod uploader;
mod url;
mod variables;

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use asofkv_store::{Error, Result, Segment, SegmentId, Store};
use bytes::Bytes;
use tokio::runtime::Handle;

use self::bucket::{Bucket, down};
use self::failure_log::FailureLog;
pub use self::url::ArchiveUrl;
use crate::data_dir::DataDir;

/// How long a read waits for one block.
const BLOCK_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Archive {
    bucket: Option<Bucket>,
    runtime: Handle,
    reading: FailureLog,
    adopting: FailureLog,
    uploading: FailureLog,
    /// It lasts only while reads keep meeting it, as nothing tells when a file has been restored.
    damage: FailureLog,
}

/// How the archive is doing, as far as this node has seen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ArchiveHealth {
    /// The node was given none.
    Absent,
    Working,
    Failing(String),
}

impl Archive {
    pub fn open(url: Option<&ArchiveUrl>, data_dir: &Arc<DataDir>, store: &Store) -> Result<Self> {
        let bucket = url.map(|url| Bucket::open(url, data_dir.clone(), store.segments() == 0));
        Ok(Self {
            bucket: bucket.transpose()?,
            runtime: Handle::current(),
            reading: FailureLog::about("reading from the archive"),
            adopting: FailureLog::about("reading a new segment back"),
            uploading: FailureLog::about("writing to the archive"),
            damage: FailureLog::about("reading a segment"),
        })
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

    /// A whole segment, for a backup.
    pub async fn fetch(&self, segment: &Segment) -> Result<Bytes> {
        self.bucket()?.get(segment.id, segment.bytes).await
    }

    /// Gives a restored cluster a segment, and reads it back.
    pub async fn seed(
        url: &ArchiveUrl,
        dir: &Arc<DataDir>,
        segment: &Segment,
        bytes: Vec<u8>,
    ) -> Result<()> {
        let bucket = Bucket::open(url, dir.clone(), true)?;
        bucket.put(segment.id, bytes, false).await?;
        segment.check(&bucket.get(segment.id, segment.bytes).await?)
    }

    fn bucket(&self) -> Result<&Bucket> {
        self.bucket.as_ref().ok_or_else(|| down("this node has no --archive-url"))
    }

    /// For one request, on a thread that may block.
    pub fn reader(&self, time_limit: ArchiveWait) -> Reader<'_> {
        Reader { archive: self, time_limit, missed_a_segment: Cell::new(false) }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ArchiveWait {
    Full,
    /// Others are waiting, so an archive that is known to be down is not asked.
    UnlessDown,
    /// Likewise, and all blocks must have come by then.
    Until(Instant),
}

pub struct Reader<'a> {
    archive: &'a Archive,
    time_limit: ArchiveWait,
    pub missed_a_segment: Cell<bool>,
}

impl asofkv_store::Archive for Reader<'_> {
    fn read(&self, id: SegmentId, range: Range<u64>) -> Result<Vec<u8>> {
        let Archive { runtime, reading, .. } = self.archive;
        let bucket = self.archive.bucket()?.clone();
        if let Some(cause) = reading.cause().filter(|_| self.time_limit != ArchiveWait::Full) {
            return Err(down(cause));
        }
        let time_limit = match self.time_limit {
            ArchiveWait::Until(deadline) => deadline.saturating_duration_since(Instant::now()),
            _ => BLOCK_TIMEOUT,
        };

        // Not `block_on`: the proposer's thread is inside one already.
        let (send, fetched) = std::sync::mpsc::sync_channel(1);
        runtime.spawn(async move { send.send(bucket.get_range(id, range, time_limit).await).ok() });
        let fetched = fetched.recv().map_err(down)?;
        match &fetched {
            Err(Error::ArchiveDown(_)) if matches!(self.time_limit, ArchiveWait::Until(at) if at <= Instant::now()) =>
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
        self.archive.damage.begin(&damage.to_string());
    }
}
