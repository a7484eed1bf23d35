//! The Raft log on disk, which one thread writes with group commit.
//!
//! Its engine is a set of plain [`files`], or [`rocks`] while the cluster is at version 1.
//!
//! It is the node's only write-ahead log, so it must never lose a synced write unnoticed. Each
//! engine tells a torn last write from damage, with the help of the [`sync_mark`], and [`positions`]
//! detects a rolled-back copy.

mod disk;
mod engine;
mod files;
mod positions;
mod rocks;
mod sync_mark;
mod writer;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use asofkv_replication::{
    BATCH_BYTES, Entry, Env, Error, LogId, LogMarks, LogStorage, LogWrite, OnDurable, Result,
    StoreDirectory, Supervisor, Vote,
};

use self::disk::{Disk, OnDamage};
use self::engine::WriteGroup;
pub use self::positions::Positions;
use self::writer::Writer;
use crate::data_dir::DataDir;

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
pub struct DiskLog {
    disk: Arc<Disk>,
    writer: Writer,
}

impl DiskLog {
    pub fn open(config: LogConfig) -> Result<Self> {
        let LogConfig { env, dir, memory_bytes, salvage, supervisor } = config;
        // A voter that had forgotten its log could help elect a leader that lacks a write.
        if dir.cluster_id().is_some() && !Disk::exists(&dir.log())? {
            return Err(Error::Damaged("the node has lost its log".to_owned()));
        }
        let on_damage = if salvage { OnDamage::Salvage } else { OnDamage::Refuse };
        let disk = Arc::new(Disk::open(&dir.log(), memory_bytes, on_damage)?);
        Ok(Self { writer: Writer::start(env, dir, disk.clone(), &supervisor)?, disk })
    }

    /// Creates a log in which everything up to `last` has been committed and purged.
    pub fn create_after(dir: &Path, last: LogId) -> Result<()> {
        let vote = Vote::new(last.leader_id.term, last.leader_id.node_id);
        let writes = [LogWrite::Vote(vote), LogWrite::Purge(last)];
        let group = WriteGroup { writes: &writes, committed: Some(last), peer_positions: None };
        Disk::open(dir, BATCH_BYTES, OnDamage::Refuse)?.write(group)
    }
}

impl NodeLog for DiskLog {
    fn positions(&self) -> &Arc<Positions> {
        &self.disk.positions
    }

    fn unflushed_bytes(&self) -> Result<u64> {
        self.disk.engine().unflushed_bytes()
    }
}

impl LogStorage for DiskLog {
    fn marks(&self) -> Result<LogMarks> {
        self.disk.engine().marks()
    }

    fn read(&self, range: Range<u64>, visit: &mut dyn FnMut(Entry)) -> Result<()> {
        self.disk.engine().for_each(range, &mut |entry| {
            visit(entry);
            Ok(())
        })
    }

    fn write(&self, write: LogWrite, on_durable: OnDurable) {
        self.writer.push(write, on_durable);
    }

    fn note_committed(&self, committed: Option<LogId>) {
        self.writer.note_committed(committed);
    }

    fn destroy_through(&self, index: u64) -> Result<bool> {
        match self.disk.engine().destroy_through(index) {
            Err(error) if error.is_lack_of_space() => Ok(false),
            destroyed => destroyed,
        }
    }

    fn reclaim_space(&self, live_bytes: u64) -> Result<()> {
        match self.disk.engine().reclaim_space(live_bytes) {
            Err(error) if error.is_lack_of_space() => Ok(()),
            reclaimed => reclaimed,
        }
    }

    fn close(&self) {
        self.writer.stop();
        self.disk.engine().close();
    }
}

#[cfg(test)]
mod tests;
