//! The durable part of the Raft log, as a trait.

use std::ops::Range;

use crate::error::Result;
use crate::types::{Entry, LogId, Vote};

/// A change to the log.
pub enum LogWrite {
    Append(Vec<Entry>),
    Vote(Vote),
    /// Removes the entries after this one, or all of them.
    TruncateAfter(Option<LogId>),
    /// Removes the entries up to and including this one.
    Purge(LogId),
}

impl LogWrite {
    /// Whether a storage must sync this group of writes before it calls them durable.
    pub fn need_sync(writes: &[Self]) -> bool {
        #[cfg(feature = "planted-bugs")]
        if asofkv_planted::is_planted("ack-before-fsync") {
            return writes.iter().any(|write| !matches!(write, Self::Append(_)));
        }
        !writes.is_empty()
    }
}

/// What the log stores besides its entries.
#[derive(Clone, Copy, Default)]
pub struct LogMarks {
    pub vote: Option<Vote>,
    pub committed: Option<LogId>,
    pub purged: Option<LogId>,
}

/// Called once a write is durable. It is dropped without being called if the write fails.
pub type OnDurable = Box<dyn FnOnce() + Send>;

/// Stores one group's log. All methods but `write` and `note_committed` may block.
pub trait LogStorage: Send + Sync + 'static {
    fn marks(&self) -> Result<LogMarks>;

    /// Visits the stored entries in a range of indexes, in order.
    fn read(&self, range: Range<u64>, visit: &mut dyn FnMut(Entry)) -> Result<()>;

    /// Queues a write. Writes become durable, and their callbacks run, in the order of these calls.
    fn write(&self, write: LogWrite, on_durable: OnDurable);

    /// Stores the commit index when it is convenient. A crash may lose it.
    fn note_committed(&self, committed: Option<LogId>);

    /// Frees the space of purged entries, if that is worthwhile. The others take `live_bytes`.
    fn reclaim_space(&self, live_bytes: u64) -> Result<()>;

    /// Removes every trace of the entries up to this index from the disk. Returns false if it cannot
    /// do that yet, for example because they have not been purged.
    fn destroy_through(&self, index: u64) -> Result<bool>;

    /// Finishes the queued writes, and accepts no more.
    fn close(&self);
}
