//! Tracks whether RAM has every key, and which keys may leave it.
//!
//! A key whose head is only on disk is *cold*. While there may be cold keys, a key's absence from
//! RAM says nothing about it.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use super::key_id::KeyId;
use crate::model::Timestamp;

/// After this many loads in a row have found their keys, a key that RAM lacks is assumed to be cold.
const CONVINCING_LOADS: usize = 256;

pub struct Residency {
    /// A view that was taken at this log time or later finds every head in RAM.
    complete_from: AtomicU64,
    /// A key may be evicted if its head is from this time or earlier. The disk has all of those.
    evictable_through: AtomicU64,
    /// No key has left RAM with a head that is later than this.
    departed_through: AtomicU64,
    evictions: AtomicU64,
    /// How many keys have been loaded since one turned out not to be alive.
    found_in_a_row: AtomicUsize,
    /// The key whose members are being loaded. It keeps all its versions meanwhile.
    loading: AtomicU32,
}

impl Default for Residency {
    fn default() -> Self {
        let [complete_from, evictable_through, departed_through, evictions] = Default::default();
        let (found_in_a_row, loading) = (0.into(), KeyId::MAX.0.into());
        Self {
            complete_from,
            evictable_through,
            departed_through,
            evictions,
            found_in_a_row,
            loading,
        }
    }
}

impl Residency {
    /// Returns whether RAM has every head now.
    pub fn is_complete(&self) -> bool {
        self.complete_from.load(SeqCst) != Timestamp::NEVER.0
    }

    /// Returns whether RAM has had every head since a view was taken at `time`. Ask after the
    /// lookup in RAM, because a key may be evicted at any moment.
    #[inline]
    pub fn is_complete_since(&self, time: Timestamp) -> bool {
        time.0 >= self.complete_from.load(SeqCst)
    }

    pub fn set_complete_from(&self, time: Timestamp) {
        self.complete_from.store(time.0, SeqCst);
    }

    pub fn evictable_through(&self) -> Timestamp {
        Timestamp(self.evictable_through.load(SeqCst))
    }

    pub fn set_evictable_through(&self, time: Timestamp) {
        self.evictable_through.store(time.0, SeqCst);
    }

    /// Call this before a live key leaves RAM.
    pub(super) fn note_eviction(&self) {
        self.set_complete_from(Timestamp::NEVER);
        self.evictions.fetch_add(1, SeqCst);
    }

    /// Returns how many keys have been evicted since the store was opened.
    pub fn evictions(&self) -> u64 {
        self.evictions.load(SeqCst)
    }

    /// Notes that a load has looked for a key, and whether that was alive.
    pub fn note_load(&self, was_alive: bool) {
        if !was_alive {
            self.found_in_a_row.store(0, SeqCst);
        } else if !self.are_absent_keys_cold() {
            self.found_in_a_row.fetch_add(1, SeqCst);
        }
    }

    /// Returns whether a key that RAM lacks is likely to be alive. A lookup that may not wait is
    /// then skipped. Loading a missing key resets the count, so its reader's next lookup is made.
    pub fn are_absent_keys_cold(&self) -> bool {
        self.found_in_a_row.load(SeqCst) >= CONVINCING_LOADS
    }

    pub fn note_departure(&self, head: Timestamp) {
        self.departed_through.fetch_max(head.0, SeqCst);
    }

    /// Returns whether a key that is not resident may have been written after `time`.
    pub fn has_departures_after(&self, time: Timestamp) -> bool {
        self.departed_through.load(SeqCst) > time.0
    }

    pub fn is_loading(&self, id: KeyId) -> bool {
        self.loading.load(SeqCst) == id.0
    }

    pub fn set_loading(&self, id: Option<KeyId>) {
        self.loading.store(id.unwrap_or(KeyId::MAX).0, SeqCst);
    }
}
