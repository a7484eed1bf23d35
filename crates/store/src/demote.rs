//! Lets what RocksDB already has leave RAM: superseded versions, and dead keys.

use std::time::Duration;

use crate::write_behind::Written;
use crate::{OwnedKey, Result, Store, Timestamp};

/// How long a dead key stays resident, so that reads of the present need not ask the disk, and a
/// key that comes and goes (a lock) is not fetched back each time.
const DEAD_KEY_GRACE: Duration = Duration::from_secs(5);

/// Keys handled under one pin or one hold of the writer's lock.
const STEP_KEYS: usize = 256;

impl Store {
    /// Drops from RAM the versions that were superseded more than `ram_age` ago and the keys that
    /// are dead, and younger versions too while memory is short.
    pub fn demote(&self, ram_age: Duration) -> Result<()> {
        let mut written = self.written.lock();
        let aged = self.time().minus(ram_age);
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
        while self.retire_some(dead_by)? {}

        // Dropped memory is freed two epochs later, and nothing else moves them on an idle store.
        (0..3).for_each(|_| self.ram.pin().reclaim());
        Ok(())
    }

    fn is_short_of_memory(&self, written: &Written) -> bool {
        let bytes = self.ram.bytes() + written.superseded_keys * size_of::<OwnedKey>();
        // The rest is for RocksDB, the batch being written, and memory not yet reclaimed.
        bytes > self.memory_bytes / 2
    }

    fn drop_superseded(&self, keys: &[OwnedKey], time: Timestamp) {
        for step in keys.chunks(STEP_KEYS / 4) {
            let ram = self.ram.pin();
            for (_, resident) in step.iter().filter_map(|key| ram.resident(key.as_key())) {
                ram.drop_superseded(resident, time);
            }
            ram.reclaim();
        }
    }

    /// Moves some keys that were dead by `time` out of RAM. Returns whether there were any.
    fn retire_some(&self, time: Timestamp) -> Result<bool> {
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
            let Some((_, resident)) = ram.resident(key.as_key()) else { continue };
            let head = ram.head(resident);
            let death = head.version()?.dies_at();
            if death <= time {
                batch.retire(key, *resident.stored_head_follows.lock(), head)?;
                retiring.push((key, resident, head.timestamp, death));
            }
        }
        batch.commit()?;

        let mut writer = self.writer.lock();
        for (key, resident, head_time, death) in retiring {
            // A key written meanwhile stays, and the next cut gives the disk its head again.
            if ram.head(resident).timestamp == head_time {
                self.ram.note_retirements_through(death);
                writer.census.retire(key, death);
                ram.remove(key);
            }
        }
        drop(writer);
        ram.reclaim();
        Ok(true)
    }
}
