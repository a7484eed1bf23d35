//! The Raft log on disk: a RocksDB database of its own, written by one thread with group commit.
//!
//! It is the node's only write-ahead log, so it must never lose a synced write unnoticed. [`wal`]
//! and [`sync_mark`] tell a torn last write from damage, and [`positions`] detects a rolled-back
//! copy.

mod disk;
mod positions;
mod sync_mark;
mod wal;
mod writer;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use asofkv_replication::{
    BATCH_BYTES, Entry, Env, LogId, LogMarks, LogStorage, LogWrite, OnDurable, Result, Supervisor,
    Vote,
};

use self::disk::Disk;
pub use self::positions::Positions;
use self::writer::Writer;
use crate::data_dir::DataDir;

/// Less purged data than this is not worth a compaction.
const MIN_PURGED_BYTES: u64 = 4 << 20;

/// What a node's log is opened with.
pub struct LogConfig {
    pub env: Env,
    pub dir: Arc<DataDir>,
    pub memory_bytes: usize,
    /// Truncates a damaged log instead of refusing it.
    pub salvage: bool,
    pub supervisor: Supervisor,
}

/// What a node needs from its log, beyond what the Raft group does.
pub trait NodeLog: LogStorage {
    fn positions(&self) -> &Arc<Positions>;

    /// Returns how much more disk space the log will need for what it has already been given.
    fn unflushed_bytes(&self) -> Result<u64>;
}

/// The log of a real node.
pub struct RocksLog {
    disk: Arc<Disk>,
    writer: Writer,
}

impl RocksLog {
    pub fn open(config: LogConfig) -> Result<Self> {
        let LogConfig { env, dir, memory_bytes, salvage, supervisor } = config;
        let open = if salvage { Disk::salvage } else { Disk::open };
        let disk = Arc::new(open(&dir.log(), memory_bytes)?);
        Ok(Self { writer: Writer::start(env, dir, disk.clone(), &supervisor)?, disk })
    }

    /// Creates a log in which everything up to `last` has been committed and purged.
    pub fn create_after(dir: &Path, last: LogId) -> Result<()> {
        let vote = Vote::new(last.leader_id.term, last.leader_id.node_id);
        let writes = [LogWrite::Vote(vote), LogWrite::Purge(last)];
        Disk::open(dir, BATCH_BYTES)?.write(&writes, Some(last), None)
    }
}

impl NodeLog for RocksLog {
    fn positions(&self) -> &Arc<Positions> {
        &self.disk.positions
    }

    fn unflushed_bytes(&self) -> Result<u64> {
        self.disk.unflushed_bytes()
    }
}

impl LogStorage for RocksLog {
    fn marks(&self) -> Result<LogMarks> {
        self.disk.marks()
    }

    fn read(&self, range: Range<u64>, visit: &mut dyn FnMut(Entry)) -> Result<()> {
        self.disk.for_each(range, visit)
    }

    fn write(&self, write: LogWrite, on_durable: OnDurable) {
        self.writer.push(write, on_durable);
    }

    fn note_committed(&self, committed: Option<LogId>) {
        self.writer.note_committed(committed);
    }

    fn reclaim_space(&self, live_bytes: u64) -> Result<()> {
        if self.disk.bytes()? < 3 * live_bytes + MIN_PURGED_BYTES {
            return Ok(());
        }
        match self.disk.compact() {
            Err(error) if error.is_lack_of_space() => Ok(()),
            compacted => compacted,
        }
    }

    fn close(&self) {
        self.writer.stop();
        self.disk.close();
    }
}

#[cfg(test)]
mod tests;
