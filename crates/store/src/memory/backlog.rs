//! The backlog: what has been applied since the last write-behind batch, and its size.

use super::slot::Slot;
use crate::budget::MemoryBudget;
use crate::model::{IndexBlocks, OwnedKey, Segment, SegmentId, Timestamp};

/// What a batch needs for each key besides its records: hashes, timestamps and RocksDB keys.
const KEY_OVERHEAD_BYTES: usize = 200;

/// The contents of the next write-behind batch. The versions themselves stay in their chains.
#[derive(Default)]
pub(crate) struct Backlog {
    /// The log time of the previous batch. Everything in the backlog is later.
    pub after: Timestamp,
    /// Each key that has a new version, listed once.
    pub keys: Vec<OwnedKey>,
    /// An index entry for each new version and each expiry.
    pub changes: IndexBlocks,
    pub added_segments: Vec<Segment>,
    pub removed_segments: Vec<SegmentId>,
    /// The size of the new versions.
    pub bytes: usize,
    /// The size of what a batch writes once for each key. That includes the key's old head, which
    /// moves to a version block. So small tombstones can produce a large batch.
    key_bytes: usize,
}

impl Backlog {
    pub fn after(time: Timestamp) -> Self {
        Self { after: time, ..Self::default() }
    }

    pub fn add(&mut self, key: &OwnedKey, slot: &Slot, old_head: Option<&Slot>) {
        if old_head.is_none_or(|old| old.timestamp <= self.after) {
            self.keys.push(key.clone());
            self.key_bytes += KEY_OVERHEAD_BYTES
                + 2 * key.as_bytes().len()
                + old_head.map_or(0, |old| old.record.len());
        }
        self.changes.push(slot.timestamp, key.as_key().into(), []);
        self.bytes += slot.bytes() + key.as_bytes().len();
    }

    /// Records that a key expired at `time`. `last_newest` is the last instant at which a read
    /// finds the expired version as the newest.
    pub fn add_expiry(&mut self, time: Timestamp, key: &OwnedKey, last_newest: Timestamp) {
        self.changes.push(time, key.as_key().into(), [time.0 - last_newest.0]);
        self.bytes += key.as_bytes().len();
    }

    pub fn batch_bytes(&self) -> usize {
        self.bytes + self.key_bytes
    }

    /// Returns how many full batches the backlog amounts to. The per-key bytes count only as far as
    /// they exceed one batch.
    pub fn batches_due(&self, budget: MemoryBudget) -> usize {
        self.bytes.max(self.batch_bytes().saturating_sub(budget.write_behind_batch()))
            / budget.write_behind_batch()
    }
}
