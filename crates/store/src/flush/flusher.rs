//! Tracks how far write-behind has come, and serializes all writes to RocksDB.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::previous_hashes::PreviousHashes;
use super::retire::RetireProgress;
use crate::disk::IndexPosition;
use crate::memory::{KeyId, NumberedWatermarks, Visibility};
use crate::model::{Timestamp, Watermarks};

/// Owns the progress of write-behind.
///
/// Its lock is also the store's disk write lock. Every part that builds a
/// [`Batch`](crate::disk::Batch) holds it, because a batch reads the disk's counters and writes
/// them back.
pub(crate) struct Flusher {
    state: Mutex<FlushState>,
    /// This has its own lock, so that a key can be loaded while a batch is being written.
    previous_hashes: Mutex<PreviousHashes>,
}

/// What has been written to RocksDB, though perhaps not yet synced.
pub(crate) struct FlushState {
    /// The log time of the last write-behind batch.
    pub through: Timestamp,
    /// The watermarks of that batch. Garbage collection goes no further, so a crash cannot undo a
    /// watermark and keep the deletions that it caused.
    pub(super) watermarks: NumberedWatermarks,
    /// What demotion can drop from RAM. For each batch, oldest first, this has its log time and the
    /// keys that had a version superseded in it. It does no harm if one of those ids has since
    /// passed to another key, because the disk has every version up to that time.
    pub(super) superseded: VecDeque<(Timestamp, Vec<KeyId>)>,
    /// The total number of keys in `superseded`.
    pub(super) superseded_keys: usize,
    /// The index of ended generations has no entry before this position.
    pub ended_generations_from: IndexPosition,
    pub(super) retired: RetireProgress,
}

impl Flusher {
    pub fn new(
        through: Timestamp,
        watermarks: NumberedWatermarks,
        previous_hashes: PreviousHashes,
    ) -> Self {
        let state = FlushState {
            through,
            watermarks,
            superseded: VecDeque::new(),
            superseded_keys: 0,
            ended_generations_from: IndexPosition::default(),
            retired: RetireProgress::default(),
        };
        Self { state: Mutex::new(state), previous_hashes: Mutex::new(previous_hashes) }
    }

    /// Takes the disk write lock. Take it before the applier's lock, never after.
    pub fn lock(&self) -> MutexGuard<'_, FlushState> {
        self.state.lock()
    }

    /// Take no other lock while this one is held.
    pub fn previous_hashes(&self) -> MutexGuard<'_, PreviousHashes> {
        self.previous_hashes.lock()
    }

    /// Returns the log time of the last write-behind batch that was written.
    pub fn written_through(&self) -> Timestamp {
        self.lock().through
    }
}

impl FlushState {
    /// Returns the GC safe point: the watermarks below which nobody can be reading, now or after a
    /// crash. It never moves back.
    pub fn gc_safe_point(&self, visibility: &Visibility) -> Arc<Watermarks> {
        visibility.oldest_pinned(&self.watermarks)
    }
}
