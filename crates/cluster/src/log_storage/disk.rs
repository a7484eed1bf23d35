//! The log's directory. It opens whichever engine wrote it, and converts from one to the other.
//!
//! Release 0.1.0 knows only RocksDB, so every log starts there. Once the cluster has the feature
//! `file-log`, the entries are copied to the first log file. Renaming that file into place is the
//! atomic step: a directory with a log file belongs to the file engine, whatever else is in it.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use asofkv_replication::{Error, Result};
use parking_lot::{RwLock, RwLockReadGuard};

use super::engine::{Engine, WriteGroup};
use super::files::{FileLog, has_log_files};
use super::positions::Positions;
use super::rocks::RocksLog;
use super::sync_mark::SyncMark;
use crate::data_dir::holds_a_database;

/// What to do about damage when a log is opened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnDamage {
    Refuse,
    /// Accepts the loss of everything from the first bad record on.
    Salvage,
}

pub struct Disk {
    dir: PathBuf,
    /// This is locked for writing only to replace the engine.
    engine: RwLock<Box<dyn Engine>>,
    is_in_rocksdb: AtomicBool,
    sync_mark: SyncMark,
    pub positions: Arc<Positions>,
}

impl Disk {
    /// Whether the directory has a log. Opening one that has none creates an empty log.
    pub fn exists(dir: &Path) -> Result<bool> {
        Ok(has_log_files(dir)? || holds_a_database(dir))
    }

    /// Opens the log. Unless it is salvaged, this fails if it has lost a write that it had synced.
    pub fn open(dir: &Path, memory_bytes: usize, on_damage: OnDamage) -> Result<Self> {
        let synced = SyncMark::read(dir).filter(|_| on_damage == OnDamage::Refuse);
        let check_sequence = |sequence| match synced > Some(sequence) {
            true => Err(Error::LostLog("has lost its last writes, which had been synced".into())),
            false => Ok(()),
        };
        let is_in_rocksdb = !has_log_files(dir)?;
        let engine: Box<dyn Engine> = if is_in_rocksdb {
            let log = RocksLog::open(dir, memory_bytes, on_damage)?;
            check_sequence(log.sequence())?;
            Box::new(log)
        } else {
            let log = FileLog::open(dir, on_damage, check_sequence)?;
            RocksLog::remove_files(dir)?;
            Box::new(log)
        };
        let sync_mark = SyncMark::open(dir)?;
        if on_damage == OnDamage::Salvage {
            sync_mark.write(engine.sequence());
        }
        Ok(Self {
            dir: dir.to_owned(),
            positions: Arc::new(Positions::new(engine.sequence(), engine.peer_positions()?)),
            engine: RwLock::new(engine),
            is_in_rocksdb: is_in_rocksdb.into(),
            sync_mark,
        })
    }

    pub fn engine(&self) -> RwLockReadGuard<'_, Box<dyn Engine>> {
        self.engine.read()
    }

    pub fn write(&self, group: WriteGroup<'_>) -> Result<()> {
        if let Some(sequence) = self.engine().write(group)? {
            self.sync_mark.write(sequence);
            self.positions.note_synced(sequence);
        }
        Ok(())
    }

    pub fn is_in_rocksdb(&self) -> bool {
        self.is_in_rocksdb.load(Relaxed)
    }

    /// Moves the log from RocksDB to log files. Only the thread that writes may call this. If it
    /// fails for lack of space, the log is still in RocksDB.
    pub fn convert_to_files(&self) -> Result<()> {
        let files = FileLog::create_from(&self.dir, &**self.engine())?;
        let rocks = std::mem::replace(&mut *self.engine.write(), Box::new(files));
        self.is_in_rocksdb.store(false, Relaxed);
        drop(rocks);
        RocksLog::remove_files(&self.dir)
    }
}
