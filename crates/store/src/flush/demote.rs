//! Demotion: frees the RAM of superseded versions and dead keys, once RocksDB has them. If
//! that is not enough, it evicts live keys.

use std::time::Duration;

use super::flusher::{FlushState, Flusher};
use super::retire::Retirer;
use crate::budget::MemoryBudget;
use crate::disk::Disk;
use crate::memory::{Applier, HugeKeys, KeyId, PREFETCH_KEYS, Ram, Visibility, evict};
use crate::model::{Key, Result, Timestamp};

/// How long a dead key stays in RAM. Reads of the present then need not ask the disk, and a key
/// that is deleted and recreated often, such as a lock, is not fetched back each time.
const DEAD_KEY_GRACE: Duration = Duration::from_secs(5);

/// The most steps in one call, so that a million keys that expire together do not delay the next
/// write-behind batch.
const RETIRE_STEPS: usize = 64;

/// The parts of the store that demotion uses.
pub(crate) struct Demoter<'a> {
    pub ram: &'a Ram,
    pub disk: &'a Disk,
    pub applier: &'a Applier,
    pub visibility: &'a Visibility,
    pub flusher: &'a Flusher,
    pub budget: MemoryBudget,
}

impl Demoter<'_> {
    /// Drops old superseded versions and retires dead keys. Returns whether it stopped at its
    /// limit, so that more dead keys may be left.
    pub fn demote(&self, ram_age: Duration) -> Result<bool> {
        let mut flushed = self.flusher.lock();
        let aged = self.visibility.time().minus(ram_age);
        let aged = aged.max(flushed.gc_safe_point(self.visibility).lowest());
        while flushed.superseded.front().is_some_and(|(time, _)| *time <= aged)
            || self.is_short_of_memory(&flushed)
        {
            let Some((time, keys)) = flushed.superseded.pop_front() else { break };
            flushed.superseded_keys -= keys.len();
            self.drop_superseded(&keys, time);
        }

        let is_short = self.is_short_of_memory(&flushed);
        let grace = if is_short { Duration::ZERO } else { DEAD_KEY_GRACE.min(ram_age) };
        let dead_by = self.visibility.time().minus(grace).min(flushed.through);
        let (mut steps, mut ignore) = (0, |_: Key<'_>| ());
        while steps < RETIRE_STEPS && self.retirer(dead_by, &mut ignore).step(&mut flushed)? {
            steps += 1;
        }

        evict(self.ram, self.applier, self.budget.resident_heads(), HugeKeys::Age);

        // Dropped memory is freed two epochs later. On an idle store, only this advances the epoch.
        (0..3).for_each(|_| self.ram.pin().reclaim());
        drop(flushed);
        self.ram.free_dropped_collections();
        Ok(steps == RETIRE_STEPS)
    }

    /// Retires every key that was dead at the last write-behind batch.
    pub fn retire_all(&self, expired: &mut dyn FnMut(Key<'_>)) -> Result<()> {
        let mut retirer = self.retirer(self.flusher.written_through(), expired);
        while retirer.step(&mut self.flusher.lock())? {}
        Ok(())
    }

    /// Stores some tombstones of the flushes up to `time`, which must have been written behind.
    /// Returns whether all of them were stored already.
    pub fn finish_flushes(&self, time: Timestamp) -> Result<bool> {
        let is_pending = || self.visibility.flushes().iter().any(|(_, at)| at <= time);
        let (was_pending, mut ignore) = (is_pending(), |_: Key<'_>| ());
        for _ in (0..RETIRE_STEPS).take_while(|_| is_pending()) {
            self.retirer(time, &mut ignore).retire_flushed(&mut self.flusher.lock())?;
        }
        Ok(!was_pending)
    }

    fn retirer<'r>(
        &'r self,
        dead_by: Timestamp,
        expired: &'r mut dyn FnMut(Key<'_>),
    ) -> Retirer<'r> {
        let Self { ram, disk, applier, visibility, flusher, budget } = *self;
        Retirer { ram, disk, applier, visibility, flusher, budget, dead_by, expired }
    }

    fn is_short_of_memory(&self, flushed: &FlushState) -> bool {
        let bytes = self.ram.bytes() + flushed.superseded_keys * size_of::<KeyId>();
        bytes > self.budget.chains()
            || bytes.saturating_sub(self.ram.head_bytes()) > self.budget.superseded()
    }

    fn drop_superseded(&self, keys: &[KeyId], time: Timestamp) {
        for step in keys.chunks(PREFETCH_KEYS) {
            let ram = self.ram.pin();
            ram.prefetch_ids(step, 1, 0);
            step.iter().for_each(|&id| ram.drop_superseded(id, time));
            ram.reclaim();
        }
    }
}
