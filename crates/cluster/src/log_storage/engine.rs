//! What the two storage engines of the Raft log have in common.

use std::ops::Range;

use asofkv_proto::internal::PeerPositions;
use asofkv_replication::{Entry, LogId, LogMarks, LogWrite, Result};

/// Everything that is written with one fsync.
#[derive(Clone, Copy, Default)]
pub struct WriteGroup<'a> {
    pub writes: &'a [LogWrite],
    pub committed: Option<LogId>,
    pub peer_positions: Option<&'a PeerPositions>,
}

/// Stores a log on disk. Only one thread calls [`Engine::write`], but any thread may read.
pub trait Engine: Send + Sync {
    /// Returns a number that grows with every write, and that goes back only if writes are lost.
    fn sequence(&self) -> u64;

    fn marks(&self) -> Result<LogMarks>;

    fn peer_positions(&self) -> Result<PeerPositions>;

    /// Visits the entries in a range of indexes, in order, until `visit` fails.
    fn for_each(&self, range: Range<u64>, visit: &mut dyn FnMut(Entry) -> Result<()>)
    -> Result<()>;

    /// Writes a group, and syncs it if [`LogWrite::need_sync`] says so. In that case, it returns
    /// the sequence number up to which the log is now durable.
    ///
    /// A call that fails for lack of space can be repeated.
    fn write(&self, group: WriteGroup<'_>) -> Result<Option<u64>>;

    /// Returns how much more disk space the engine will need for what it has already been given.
    fn unflushed_bytes(&self) -> Result<u64>;

    /// Frees the space of purged entries, if that is worthwhile. The others take `live_bytes`.
    fn reclaim_space(&self, live_bytes: u64) -> Result<()>;

    /// Implements [`LogStorage::destroy_through`](asofkv_replication::LogStorage::destroy_through).
    fn destroy_through(&self, index: u64) -> Result<bool>;

    /// Stops any background work.
    fn close(&self);
}

/// Returns how much disk space a log may take before it is worth freeing any.
pub fn allowed_bytes(live_bytes: u64) -> u64 {
    const MIN_PURGED_BYTES: u64 = 4 << 20;
    3 * live_bytes + MIN_PURGED_BYTES
}
