//! The few things that an apply may have to read from the disk.

use crate::disk::{DeadlineSpan, Disk, Wait};
use crate::memory::{DeadlineOverlay, Stored, Visibility};
use crate::model::{Db, Key, Result, Timestamp};

pub(crate) struct StoredOnDisk<'a> {
    pub disk: &'a Disk,
    pub visibility: &'a Visibility,
}

impl Stored for StoredOnDisk<'_> {
    fn end_of_life(&self, key: Key<'_>) -> Result<Timestamp> {
        // The flushes are read first, because a head outlasts no marker that deletes it.
        let (flushes, head) =
            (self.visibility.flushes(), self.disk.head_version(key, Wait::Allowed)?);
        let unflushed =
            head.filter(|head| flushes.tombstone(key.db, head, Timestamp::NEVER).is_none());
        Ok(unflushed.map_or(Timestamp::ZERO, |head| head.end_of_life()))
    }

    fn count_deadlines(
        &self,
        db: Db,
        [after, through]: [Timestamp; 2],
        overlay: DeadlineOverlay,
    ) -> Result<u64> {
        let mut rows = self.disk.deadlines(db, DeadlineSpan { after, through }, overlay)?;
        rows.try_fold(0, |count, row| row.map(|_| count + 1))
    }

    fn flush_tombstones(&self) -> u64 {
        self.disk.counters().flush_tombstones
    }
}
