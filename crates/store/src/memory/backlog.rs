//! The backlog: what has been applied since the last write-behind batch, and its size.

use std::collections::BTreeSet;

use super::key_id::KeyId;
use super::slot::Slot;
use super::staging::StagedPiece;
use crate::budget::MemoryBudget;
use crate::model::{IndexBlocks, Key, Segment, SegmentId, Timestamp};

/// What a batch needs for each key besides its records: hashes, timestamps and RocksDB keys.
const KEY_OVERHEAD_BYTES: usize = 200;
/// A version with more changed members than this makes its key a large one.
const MANY_CHANGES: usize = 8192;

/// The contents of the next write-behind batch. The versions themselves stay in their chains.
#[derive(Default)]
pub(crate) struct Backlog {
    /// The log time of the previous batch. Everything in the backlog is later.
    pub after: Timestamp,
    /// Each key that has a new version, listed once. It stays resident until that is written.
    pub keys: Vec<KeyId>,
    /// Those of the keys that have a version with very many changes.
    pub large_keys: BTreeSet<KeyId>,
    /// An index entry for each new version and each expiry.
    pub changes: IndexBlocks,
    pub added_segments: Vec<Segment>,
    pub removed_segments: Vec<SegmentId>,
    /// Whether the staged changes on disk are to be deleted, before these pieces are added.
    pub discards_staged: bool,
    pub staged_pieces: Vec<StagedPiece>,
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

    /// Lists a key when it gets its first version since the previous batch.
    pub fn add_key(&mut self, key: Key<'_>, id: KeyId, old_head_bytes: usize) {
        self.keys.push(id);
        self.key_bytes += KEY_OVERHEAD_BYTES + 2 * key.name.len() + old_head_bytes;
    }

    pub fn add_version(&mut self, key: Key<'_>, slot: &Slot) {
        self.changes.push(slot.timestamp, key.into(), []);
        self.bytes += slot.bytes() + key.name.len();
    }

    /// Counts the members that a new version changes. On disk, the key's name is repeated with each.
    pub fn add_members(&mut self, key: Key<'_>, id: KeyId, changes: usize, was_staged: bool) {
        self.bytes += changes * key.name.len();
        if changes > MANY_CHANGES || was_staged {
            self.large_keys.insert(id);
        }
    }

    /// Records that a key expired at `time`. `last_newest` is the last instant at which a read
    /// finds the expired version as the newest.
    pub fn add_expiry(&mut self, time: Timestamp, key: Key<'_>, last_newest: Timestamp) {
        self.changes.push(time, key.into(), [time.0 - last_newest.0]);
        self.bytes += key.name.len();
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
