//! Lets what RocksDB already has leave RAM: superseded versions, and dead keys.

use std::time::Duration;

use super::members::end_members;
use super::write_behind::Written;
use crate::memory::{PREFETCH_KEYS, key_bytes};
use crate::model::{Db, Key, OwnedKey, Result, Timestamp};
use crate::store::Store;

/// How long a dead key stays resident, so that reads of the present need not ask the disk, and a
/// key that comes and goes (a lock) is not fetched back each time.
const DEAD_KEY_GRACE: Duration = Duration::from_secs(5);

/// How long a past collection that was gathered from the disk is kept for another read.
const GATHERED_GRACE: Duration = Duration::from_secs(10);

/// Keys handled under one pin or one hold of the writer's lock.
const STEP_KEYS: usize = 256;
/// So that a million keys which expire together do not hold up the next cut.
const RETIRE_STEPS: usize = 64;

impl Store {
    /// Drops from RAM the versions that were superseded more than `ram_age` ago and the keys that
    /// are dead, and younger versions too while memory is short. Returns whether work is left for
    /// another call.
    pub fn demote(&self, ram_age: Duration) -> Result<bool> {
        let has_ended_members = self.move_ended()?;
        let mut written = self.written.lock();
        let aged = self.time().minus(ram_age).max(self.collectable(&written).lowest());
        while written.superseded.front().is_some_and(|(time, _)| *time <= aged)
            || self.is_short_of_memory(&written)
        {
            let Some((time, keys)) = written.superseded.pop_front() else { break };
            written.superseded_keys -= keys.len();
            self.drop_superseded(&keys, time);
        }

        let short = self.is_short_of_memory(&written);
        let grace = if short { Duration::ZERO } else { DEAD_KEY_GRACE.min(ram_age) };
        // Only deaths that a crash cannot take back.
        let dead_by = self.time().minus(grace).min(written.through);
        let mut steps = 0;
        while steps < RETIRE_STEPS
            && self.retire_some(dead_by, written.through.next(), &mut |_| ())?
        {
            steps += 1;
        }

        // Dropped memory is freed two epochs later, and nothing else moves them on an idle store.
        (0..3).for_each(|_| self.ram.pin().reclaim());
        drop(written);
        self.ram.free_dropped_collections();
        if let Some(mut gathered) = self.gathered.try_lock() {
            gathered.take_if(|kept| self.time().since(kept.last_used) > GATHERED_GRACE);
        }
        Ok(steps == RETIRE_STEPS || has_ended_members)
    }

    /// Retires at once every key that was dead at the last cut, and tells of those that had expired.
    pub fn retire_dead(&self, mut expired: impl FnMut(Key<'_>)) -> Result<()> {
        let dead_by = self.written.lock().through;
        loop {
            let written = self.written.lock();
            if !self.retire_some(dead_by, written.through.next(), &mut expired)? {
                return Ok(());
            }
        }
    }

    fn is_short_of_memory(&self, written: &Written) -> bool {
        let bytes = self.ram.bytes() + written.superseded_keys * size_of::<OwnedKey>();
        bytes > self.budget.chains()
            || bytes.saturating_sub(self.ram.head_bytes()) > self.budget.superseded()
    }

    fn drop_superseded(&self, keys: &[OwnedKey], time: Timestamp) {
        for step in keys.chunks(PREFETCH_KEYS) {
            let ram = self.ram.pin();
            for (_, resident) in
                ram.prefetch(step.iter().map(OwnedKey::as_key), 0).into_iter().flatten()
            {
                ram.drop_superseded(resident, time);
            }
            ram.reclaim();
        }
    }

    /// Moves some keys that were dead by `time` out of RAM. Returns whether there were any.
    fn retire_some(
        &self,
        time: Timestamp,
        filed_under: Timestamp,
        expired: &mut dyn FnMut(Key<'_>),
    ) -> Result<bool> {
        let keys: Vec<OwnedKey> =
            self.writer.lock().census.dead_by(time).take(STEP_KEYS).cloned().collect();
        if keys.is_empty() {
            return Ok(false);
        }

        // The disk first: a reader who misses a key in RAM must find it there.
        let ram = self.ram.pin();
        let mut batch = self.disk.batch(0)?;
        let mut retiring = Vec::with_capacity(keys.len());
        for key in &keys {
            if batch.bytes() > self.budget.staged_chunk() {
                break;
            }
            let Some((_, resident)) = ram.resident(key.as_key()) else { continue };
            let head = ram.head(resident);
            let end_of_life = head.version()?.end_of_life();
            if end_of_life <= time {
                batch.retire(key.as_key(), *resident.hash_before_stored_head.lock(), head)?;
                batch.counters.head_garbage_bytes += (key_bytes(key) + head.record.len()) as u64;
                end_members(&mut batch, key.as_key(), head)?;
                retiring.push((key, resident, head.timestamp, end_of_life));
            }
        }
        batch.commit_under(filed_under)?;

        let mut writer = self.writer.lock();
        for (key, resident, head_time, end_of_life) in retiring {
            if ram.head(resident).timestamp == head_time {
                if !ram.head(resident).version()?.is_tombstone() && key.as_key().db != Db::SYSTEM {
                    expired(key.as_key());
                }
                self.ram.note_retirements_through(end_of_life);
                writer.census.retire(key, end_of_life);
                ram.remove(key);
            } else {
                // It was written meanwhile, and goes on as if it had left and come back.
                ram.drop_before(key.as_key(), head_time.next());
            }
        }
        drop(writer);
        ram.reclaim();
        Ok(true)
    }
}
