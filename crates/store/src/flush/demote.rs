//! Demotion: frees the RAM of superseded versions and dead keys, once RocksDB has them.
//!
//! Moving a dead key out of RAM is called *retiring* it. Its head becomes a version block, and a
//! dead-key record keeps what the key's next version needs in order to continue the chain.

use std::slice::from_ref;
use std::time::Duration;

use super::flusher::{FlushState, Flusher};
use super::members::MemberWriter;
use crate::budget::MemoryBudget;
use crate::disk::Disk;
use crate::memory::{Applier, KeyId, PREFETCH_KEYS, Ram, Visibility, key_bytes};
use crate::model::{Db, Key, Result, Timestamp};

/// How long a dead key stays in RAM. Reads of the present then need not ask the disk, and a key
/// that is deleted and recreated often, such as a lock, is not fetched back each time.
const DEAD_KEY_GRACE: Duration = Duration::from_secs(5);

/// How many keys are retired in one step, under one epoch guard and one pause of the applier.
const STEP_KEYS: usize = 256;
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
        // A key's end of life must have been written behind, or a crash could undo it.
        let dead_by = self.visibility.time().minus(grace).min(flushed.through);
        let mut steps = 0;
        while steps < RETIRE_STEPS && self.retire_some(&flushed, dead_by, &mut |_| ())? {
            steps += 1;
        }

        // Dropped memory is freed two epochs later. On an idle store, only this advances the epoch.
        (0..3).for_each(|_| self.ram.pin().reclaim());
        drop(flushed);
        self.ram.free_dropped_collections();
        Ok(steps == RETIRE_STEPS)
    }

    /// Retires every key that was dead at the last write-behind batch.
    pub fn retire_all(&self, expired: &mut dyn FnMut(Key<'_>)) -> Result<()> {
        let dead_by = self.flusher.written_through();
        loop {
            let flushed = self.flusher.lock();
            if !self.retire_some(&flushed, dead_by, expired)? {
                return Ok(());
            }
        }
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

    /// Retires some keys that were dead by `time`. Returns whether there were any.
    fn retire_some(
        &self,
        flushed: &FlushState,
        time: Timestamp,
        expired: &mut dyn FnMut(Key<'_>),
    ) -> Result<bool> {
        let keys: Vec<KeyId> =
            self.applier.pause().expiry_index().dead_by(time).take(STEP_KEYS).collect();
        if keys.is_empty() {
            return Ok(false);
        }

        // The disk is written first, because a reader that misses a key in RAM must find it there.
        let ram = self.ram.pin();
        let mut batch = self.disk.batch(0)?;
        let mut retiring = Vec::with_capacity(keys.len());
        for id in keys {
            if batch.bytes() > self.budget.staged_chunk() {
                break;
            }
            let Some(resident) = ram.by_id(id) else { continue };
            let (key, head) = (resident.key(), resident.head());
            let version = head.version()?;
            if version.end_of_life() <= time {
                batch.retire(key, flushed.previous_hashes.get(id), &version)?;
                batch.counters.add_head_garbage(key_bytes(key) + head.record().len());
                let (members, head) = (MemberWriter { key, stored_through: time }, from_ref(head));
                members.put_generation(&mut batch, head, Some(Timestamp::NEVER))?;
                retiring.push((id, version));
            }
        }
        batch.commit_under(flushed.through.next())?;

        let mut paused = self.applier.pause();
        for (id, last) in retiring {
            let Some(resident) = ram.by_id(id) else { continue };
            let key = resident.key();
            if resident.head().timestamp == last.timestamp {
                if !last.is_tombstone() && key.db != Db::SYSTEM {
                    expired(key);
                }
                self.ram.note_retirements_through(last.end_of_life());
                paused.expiry_index().retire(key.db, id, last.end_of_life());
                ram.remove(resident);
            } else {
                // The key was written meanwhile. It continues as if it had left RAM and come back.
                ram.drop_before(key, last.timestamp.next());
            }
        }
        drop(paused);
        ram.reclaim();
        Ok(true)
    }
}
