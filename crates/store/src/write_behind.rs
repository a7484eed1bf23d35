//! Copies new versions from RAM to RocksDB, in atomic batches.

use std::collections::VecDeque;

use parking_lot::MutexGuard;

use crate::disk::{Batch, ChangeBlocks, State};
use crate::ram::{Slot, count_through};
use crate::{Hash, OwnedKey, Result, Store, Timestamp, VersionNumber};

/// The share of the store's memory that may wait to be written before a cut is due.
const BACKLOG_SHARE: usize = 24;

/// What has been applied since the last cut.
#[derive(Default)]
pub(crate) struct Backlog {
    after: Timestamp,
    keys: Vec<OwnedKey>,
    changes: ChangeBlocks,
    bytes: usize,
}

impl Backlog {
    pub fn after(time: Timestamp) -> Self {
        Self { after: time, ..Self::default() }
    }

    pub fn add(&mut self, key: &OwnedKey, slot: &Slot, old_head_time: Timestamp) {
        if old_head_time <= self.after {
            self.keys.push(key.clone());
        }
        self.changes.push(slot.timestamp, key);
        self.bytes += slot.bytes() + key.as_bytes().len();
    }
}

/// What RocksDB has been given.
pub(crate) struct Written {
    pub through: Timestamp,
    /// For each cut, oldest first: its time, and the keys of which it superseded a version.
    pub superseded: VecDeque<(Timestamp, Vec<OwnedKey>)>,
    pub superseded_keys: usize,
}

impl Written {
    pub fn through(time: Timestamp) -> Self {
        Self { through: time, superseded: VecDeque::new(), superseded_keys: 0 }
    }
}

/// Everything applied up to one moment, on its way to RocksDB.
#[must_use = "the versions of a cut are lost to the disk unless it is written"]
pub struct Cut<'a> {
    store: &'a Store,
    written: MutexGuard<'a, Written>,
    backlog: Backlog,
    time: Timestamp,
    total_versions: u64,
}

impl Store {
    /// How many cuts' worth of versions wait to be written. At 1 a cut is due; a caller that
    /// keeps applying well past that outruns its memory.
    pub fn backlog(&self) -> usize {
        self.writer.lock().backlog.bytes / (self.memory_bytes / BACKLOG_SHARE).max(1)
    }

    /// Marks what has been applied so far. Quick, so that the caller can hold its own state
    /// still meanwhile; it waits only for an earlier cut or demotion.
    pub fn cut(&self) -> Cut<'_> {
        let written = self.written.lock();
        let mut writer = self.writer.lock();
        let time = self.time();
        let backlog = std::mem::replace(&mut writer.backlog, Backlog::after(time));
        Cut { store: self, written, backlog, time, total_versions: writer.total_versions }
    }

    /// Makes every cut written so far survive a crash.
    pub fn sync(&self) -> Result<()> {
        self.disk.sync()
    }
}

impl Cut<'_> {
    /// Writes the versions, their hashes, the change index and the caller's state, all or nothing.
    pub fn write(mut self, callers_state: Vec<u8>) -> Result<()> {
        let mut batch = self.store.disk.batch(self.backlog.bytes * 3 / 2)?;
        let mut keys = std::mem::take(&mut self.backlog.keys);
        // RocksDB inserts sorted keys much faster.
        keys.sort_unstable();
        let mut superseded = Vec::new();
        for key in keys {
            if self.write_key(&mut batch, &key)? {
                superseded.push(key);
            }
        }
        batch.put_changes(&self.backlog.changes);
        let Self { time, total_versions, .. } = self;
        batch.put_state(&State { time, total_versions, callers: callers_state });
        batch.commit()?;

        self.written.through = time;
        if !superseded.is_empty() {
            self.written.superseded_keys += superseded.len();
            self.written.superseded.push_back((time, superseded));
        }
        Ok(())
    }

    /// Returns whether one of the key's versions was superseded.
    fn write_key(&self, batch: &mut Batch<'_>, key: &OwnedKey) -> Result<bool> {
        let ram = self.store.ram.pin();
        let Some((_, resident)) = ram.resident(key.as_key()) else {
            unreachable!("a key is retired only once its versions are written");
        };
        let slots = ram.slots(resident);
        let already_written = count_through(slots, self.backlog.after);
        // The head that the disk has now comes along: it moves in with the older versions.
        let slots = &slots[already_written.saturating_sub(1)..count_through(slots, self.time)];
        let Some((head, superseded)) = slots.split_last() else {
            unreachable!("a key is in the backlog because it has a new version");
        };

        let mut follows = resident.stored_head_follows.lock();
        if already_written == 0 && slots[0].version()?.number > VersionNumber::FIRST {
            *follows = self.store.disk.epitaph(key.as_key())?.map_or(Hash::default(), |e| e.hash);
        }
        *follows = batch.put_versions(key.as_key(), *follows, superseded);
        batch.put_head(key, *follows, head);
        Ok(!superseded.is_empty())
    }
}
