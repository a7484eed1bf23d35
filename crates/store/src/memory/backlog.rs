//! What has been applied since the last cut, and what it will take to write.

use super::slot::Slot;
use crate::budget::MemoryBudget;
use crate::model::{IndexBlocks, OwnedKey, Segment, SegmentId, Timestamp};

/// In a batch: the hashes and times around a key's head and its run, and their places.
const KEY_OVERHEAD_BYTES: usize = 200;

#[derive(Default)]
pub(crate) struct Backlog {
    pub after: Timestamp,
    pub keys: Vec<OwnedKey>,
    pub changes: IndexBlocks,
    pub added_segments: Vec<Segment>,
    pub removed_segments: Vec<SegmentId>,
    /// Of the new versions.
    pub bytes: usize,
    /// What a batch has once for each key. The head that the disk has is among it, as that moves in
    /// with the older versions. So small tombstones can make a large batch.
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

    pub fn add_expiry(&mut self, time: Timestamp, key: &OwnedKey, last_newest: Timestamp) {
        self.changes.push(time, key.as_key().into(), [time.0 - last_newest.0]);
        self.bytes += key.as_bytes().len();
    }

    pub fn batch_bytes(&self) -> usize {
        self.bytes + self.key_bytes
    }

    /// A batch may be one cut larger than its new versions before it counts.
    pub fn batches_due(&self, budget: MemoryBudget) -> usize {
        self.bytes.max(self.batch_bytes().saturating_sub(budget.write_behind_batch()))
            / budget.write_behind_batch()
    }
}
