//! Counts the keys of a database at one instant, without visiting them if the expiry index allows.

use super::view::View;
use crate::disk::DeadlineSpan;
use crate::memory::{Expiry, PausedApplier};
use crate::model::{Db, Error, KeyCount, Result, ScanPosition, SlowTier, Timestamp};

impl View<'_> {
    /// Counts the keys that are alive in the view and will not have expired by `time`, which must
    /// not be earlier than the view's time.
    pub fn count_alive_at(&self, db: Db, time: Timestamp) -> Result<usize> {
        self.visibility_floor_under(self.watermarks().highest())?;
        let paused = if self.may_block {
            self.sources.applier.pause()
        } else {
            self.sources.applier.try_pause().ok_or(Error::WouldBlock(SlowTier::Disk))?
        };
        match self.count_by_index(paused, db, time)? {
            Some(count) => Ok(count.alive as usize),
            None => self.count_by_scan(db, time),
        }
    }

    /// Returns `None` if the view is too old for the index. The number of keys with a TTL is right
    /// only if the view has the newest log time.
    pub(crate) fn count_by_index(
        &self,
        mut paused: PausedApplier<'_>,
        db: Db,
        time: Timestamp,
    ) -> Result<Option<KeyCount>> {
        let unwritten = match paused.expiry() {
            Expiry::InRam(index) => return Ok(index.count(db, self.time, time)),
            Expiry::OnDisk(unwritten) => unwritten,
        };
        let added = unwritten.deadlines_added_since(db, self.time, time);
        let Some(added) = added.filter(|_| self.time >= unwritten.since) else { return Ok(None) };
        let is_written = self.time < unwritten.counted_at;
        let (mut count, counted_at) = unwritten.count_without_expiries(db, self.time);
        let span = DeadlineSpan { after: counted_at.min(self.time), through: time };
        let overlay = unwritten.overlay(&self.sources.ram.pin(), db, span.after, time);
        let has_deadlines = is_written || count.expiring > 0 || !overlay.rows.is_empty();
        let deadlines = (has_deadlines && span.after < time)
            .then(|| self.disk()?.deadlines(db, span, overlay))
            .transpose()?;
        drop(paused);

        if is_written {
            count.alive = self.disk()?.key_count_at(db, self.time)?.unwrap_or(count.alive);
        }
        let expired =
            deadlines.into_iter().flatten().try_fold(0u64, |n, row| row.map(|_| n + 1))?;
        count.expire(expired.saturating_add_signed(-added));
        Ok(Some(count))
    }

    fn count_by_scan(&self, db: Db, time: Timestamp) -> Result<usize> {
        const PAGE_KEYS: usize = 1024;
        self.allow_slow_work()?;
        let mut count = 0;
        let mut next = Some(ScanPosition::default());
        while let Some(from) = next {
            let page = self.scan(db, b"", from, PAGE_KEYS)?;
            for key in &page.keys {
                let version = self.find_alive(key.as_key(), false)?;
                count += usize::from(version.is_some_and(|version| version.is_alive_at(time)));
            }
            next = page.next;
        }
        Ok(count)
    }

    pub(crate) fn final_flush_tombstones(&self) -> u64 {
        self.flushes.final_tombstones()
    }

    /// Returns how many keys have expired since the store was opened.
    pub(crate) fn count_expired_keys(&self) -> Result<u64> {
        let mut paused = self.sources.applier.pause();
        let (counted, mut uncounted) = (paused.expired_keys(), Vec::new());
        if let Expiry::OnDisk(unwritten) = paused.expiry() {
            let (ram, after) = (self.sources.ram.pin(), unwritten.counted_at);
            let span = DeadlineSpan { after, through: self.time };
            for db in Db::stored() {
                let overlay = unwritten.overlay(&ram, db, after, self.time);
                uncounted.push(self.disk()?.deadlines(db, span, overlay)?);
            }
        }
        drop(paused);
        uncounted.into_iter().flatten().try_fold(counted, |count, row| row.map(|_| count + 1))
    }
}
