//! Evicts whole keys from RAM, by the CLOCK algorithm with a small counter for each key.
//!
//! A read raises a key's counter. The clock's hand passes over the ids, lowers each counter, and
//! evicts the keys whose counter is already zero. Eviction writes nothing, because a key is evicted
//! only once the disk has its head.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32};

use super::applier::Applier;
use super::key_id::KeyId;
use super::ram::Ram;

const PAGE_LEN: usize = 4096;
const MIN_HUGE_BYTES: usize = 1 << 20;
const MAX_USES: u8 = 3;
/// How many ids the hand passes in one pause of the applier.
const STEP_IDS: usize = 512;

/// The counters and the hand.
#[derive(Default)]
pub struct Clock {
    uses: boxcar::Vec<Box<[AtomicU8; PAGE_LEN]>>,
    /// This moves only while the applier is paused.
    hand: AtomicU32,
}

impl Clock {
    #[inline]
    fn uses(&self, id: KeyId) -> Option<&AtomicU8> {
        let (page, index) = id.page_and_index(PAGE_LEN);
        Some(&self.uses.get(page)?[index])
    }

    /// Starts the counter of a key that has come into RAM.
    pub(super) fn admit(&self, id: KeyId) {
        while self.uses(id).is_none() {
            self.uses.push(Box::new([const { AtomicU8::new(0) }; PAGE_LEN]));
        }
        self.uses(id).into_iter().for_each(|uses| uses.store(0, Relaxed));
    }

    /// Counts a read. Concurrent ones may count as one.
    #[inline]
    pub fn note_use(&self, id: KeyId) {
        if let Some(uses) = self.uses(id)
            && let count @ ..MAX_USES = uses.load(Relaxed)
        {
            uses.store(count + 1, Relaxed);
        }
    }

    fn advance(&self, ids: u32) -> KeyId {
        let id = self.hand.load(Relaxed) % ids;
        self.hand.store(id + 1, Relaxed);
        KeyId(id)
    }

    /// Lowers a key's counter, and returns whether it was above zero.
    fn spare(&self, id: KeyId) -> bool {
        let lower = |uses: &AtomicU8| uses.fetch_update(Relaxed, Relaxed, |n| n.checked_sub(1));
        self.uses(id).is_some_and(|uses| lower(uses).is_ok())
    }
}

/// What to do about a key that takes more than half of the limit. The hand passes such a key very
/// often, because few others fit beside it, and loading it again takes seconds.
#[derive(Clone, Copy)]
pub(crate) enum HugeKeys {
    Keep,
    /// Lowers its counter at most once.
    Age,
    /// Treats it like any other key.
    Evict,
}

/// Evicts keys until the heads in RAM take at most `limit_bytes`, or none is left that may go.
pub(crate) fn evict(ram: &Ram, applier: &Applier, limit_bytes: usize, mut huge_keys: HugeKeys) {
    let (ids, written) = (ram.id_count(), ram.residency.evictable_through());
    // Readers may keep raising the counters, so after this many laps those no longer count.
    let (mut chances, mut passed_in_vain) = (u64::from(ids) * u64::from(MAX_USES), 0);
    while ram.head_bytes() > limit_bytes && passed_in_vain < ids && written.0 > 0 {
        let (pinned, paused) = (ram.pin(), applier.pause());
        for _ in (0..STEP_IDS).take_while(|_| ram.head_bytes() > limit_bytes) {
            let id = ram.clock.advance(ids);
            (chances, passed_in_vain) = (chances.saturating_sub(1), passed_in_vain + 1);
            if let Some(resident) = pinned.by_id(id)
                && resident.head().timestamp <= written
                && !ram.residency.is_loading(id)
            {
                if resident.head().bytes_alone() > MIN_HUGE_BYTES.max(limit_bytes / 2) {
                    match huge_keys {
                        HugeKeys::Keep => continue,
                        HugeKeys::Age if ram.clock.spare(id) => {
                            huge_keys = HugeKeys::Keep;
                            continue;
                        }
                        HugeKeys::Age | HugeKeys::Evict => {}
                    }
                }
                passed_in_vain = 0;
                if chances == 0 || !ram.clock.spare(id) {
                    ram.residency.note_eviction();
                    pinned.remove(resident);
                }
            }
        }
        drop(paused);
        pinned.reclaim();
    }
}
