//! The archive tier's ties to the world: the object store, and the duties that fill and empty it.
//!
//! The leader's *archivist* uploads segments and commits their manifest. Every node's *adopter*
//! then reads each one back before the node drops its own copies. Whatever goes wrong out there is
//! tried again, and never stops a node or a write.

pub mod adopter;
pub mod archivist;
mod bucket;
mod url;

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use asofkv_store::{Error, Result, SegmentId, Store};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use self::bucket::{Bucket, down};
pub use self::url::ArchiveUrl;
use crate::data_dir::DataDir;

/// How long a read waits for one block.
const BLOCK_TIMEOUT: Duration = Duration::from_secs(3);
/// The pause after a duty has failed.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub struct Archive {
    bucket: Option<Bucket>,
    runtime: Handle,
    reading: Trouble,
    adopting: Trouble,
    uploading: Trouble,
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
        let [reading, adopting, uploading] =
            ["reading from", "reading back from", "writing to"].map(Trouble::about);
        Ok(Self {
            bucket: bucket.transpose()?,
            runtime: Handle::current(),
            reading,
            adopting,
            uploading,
        })
    }

    pub fn health(&self) -> ArchiveHealth {
        match [&self.reading, &self.adopting, &self.uploading].into_iter().find_map(Trouble::cause)
        {
            _ if self.bucket.is_none() => ArchiveHealth::Absent,
            Some(cause) => ArchiveHealth::Failing(cause),
            None => ArchiveHealth::Working,
        }
    }

    /// For one request, on a thread that may block.
    pub fn reader(&self, patience: Patience) -> Reader<'_> {
        Reader { archive: self, patience }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    Full,
    /// Others are waiting, so an archive that is known to be down is not asked.
    UnlessDown,
    /// Likewise, and all blocks must have come by then.
    Until(Instant),
}

pub struct Reader<'a> {
    archive: &'a Archive,
    patience: Patience,
}

impl asofkv_store::Archive for Reader<'_> {
    fn read(&self, id: SegmentId, range: Range<u64>) -> Result<Vec<u8>> {
        let Archive { bucket, runtime, reading, .. } = self.archive;
        let bucket = bucket.clone().ok_or_else(|| down("this node has no --archive-url"))?;
        if let Some(cause) = reading.cause().filter(|_| self.patience != Patience::Full) {
            return Err(down(cause));
        }
        let patience = match self.patience {
            Patience::Until(deadline) => deadline.saturating_duration_since(Instant::now()),
            _ => BLOCK_TIMEOUT,
        };

        // Not `block_on`: the proposer's thread is inside one already.
        let (send, fetched) = std::sync::mpsc::sync_channel(1);
        runtime.spawn(async move { send.send(bucket.get_range(id, range, patience).await).ok() });
        let fetched = fetched.recv().map_err(down)?;
        match &fetched {
            Err(Error::ArchiveDown(_)) if matches!(self.patience, Patience::Until(at) if at <= Instant::now()) =>
            {
                let cause =
                    "it took too long for a transaction that writes; read the past before MULTI";
                reading.begin("a read took too long");
                return Err(down(cause));
            }
            Err(Error::ArchiveDown(cause)) => reading.begin(cause),
            _ => reading.end(),
        }
        fetched.map(Vec::from)
    }
}

/// Why something is failing, logged when that begins and ends, and once a minute between.
struct Trouble {
    doing: &'static str,
    cause_and_last_logged: Mutex<Option<(String, Instant)>>,
}

impl Trouble {
    const REMINDER_INTERVAL: Duration = Duration::from_secs(60);

    fn about(doing: &'static str) -> Self {
        Self { doing, cause_and_last_logged: Mutex::new(None) }
    }

    fn cause(&self) -> Option<String> {
        self.cause_and_last_logged.lock().as_ref().map(|(cause, _)| cause.clone())
    }

    fn begin(&self, cause: &str) {
        let mut state = self.cause_and_last_logged.lock();
        let recently =
            state.take().map(|(_, at)| at).filter(|at| at.elapsed() < Self::REMINDER_INTERVAL);
        if recently.is_none() {
            tracing::warn!("{} the archive fails: {cause}", self.doing);
        }
        *state = Some((cause.to_owned(), recently.unwrap_or_else(Instant::now)));
    }

    fn end(&self) {
        if self.cause_and_last_logged.lock().take().is_some() {
            tracing::info!("{} the archive no longer fails", self.doing);
        }
    }

    /// Notes how a round of a duty went, and pauses after a failure. Only an error of the node's
    /// own store is passed on.
    async fn endure<T>(&self, round: crate::error::Result<T>) -> crate::error::Result<Option<T>> {
        use crate::error::Error::Store;
        match round {
            Ok(outcome) => {
                self.end();
                return Ok(Some(outcome));
            }
            Err(Store(Error::ArchiveDown(cause))) => self.begin(&cause),
            Err(Store(cause @ (Error::Segment(..) | Error::DiskFull(_)))) => {
                self.begin(&cause.to_string())
            }
            Err(cause) => return Err(cause),
        }
        tokio::time::sleep(RETRY_PAUSE).await;
        Ok(None)
    }
}
