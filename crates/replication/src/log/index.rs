//! The in-memory index of the Raft log: its marks, the size of each entry, and a cache of the
//! newest entries.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{LogMarks, LogStorage};
use crate::error::{Error, Result};
use crate::types::{Entry, LogId, Vote, entry_bytes};

#[derive(Default)]
pub struct Index {
    pub vote: Option<Vote>,
    pub committed: Option<LogId>,
    pub purged: Option<LogId>,
    pub last: Option<LogId>,
    /// The disk has every entry before this index that was appended since the log was opened.
    pub synced_before: u64,
    pub bytes: u64,
    sizes: BTreeMap<u64, u32>,
    /// The newest entries, including all that are not yet on disk.
    cache: BTreeMap<u64, Entry>,
    cache_bytes: usize,
    cache_limit: usize,
}

impl Index {
    /// Builds the index by reading every entry. Fails if there is a gap in the log.
    pub fn load(storage: &dyn LogStorage, cache_limit: usize) -> Result<Self> {
        let LogMarks { vote, committed, purged } = storage.marks()?;
        let mut index = Self { vote, committed, purged, cache_limit, ..Self::default() };
        let first = purged.map_or(0, |purged| purged.index + 1);
        storage.read(first..u64::MAX, &mut |entry| index.measure(&entry))?;
        let gap = (first..).zip(index.sizes.keys()).find(|(expected, found)| expected != *found);
        if let Some((missing, _)) = gap {
            return Err(Error::LostLog(format!("lacks the entry at index {missing}")));
        }
        Ok(index)
    }

    fn measure(&mut self, entry: &Entry) {
        self.bytes += entry_bytes(entry) as u64;
        self.sizes.insert(entry.log_id.index, entry_bytes(entry) as u32);
        self.last = Some(entry.log_id);
    }

    pub fn append(&mut self, entries: &[Entry]) {
        for entry in entries {
            self.measure(entry);
            self.cache_bytes += entry_bytes(entry);
            self.cache.insert(entry.log_id.index, entry.clone());
        }
    }

    /// Returns how far the cache is over its limit, because of entries that are not yet on disk.
    pub fn overflow_bytes(&self) -> usize {
        self.cache_bytes.saturating_sub(self.cache_limit)
    }

    /// Records that the disk has the entries up to `written`, and shrinks the cache to its limit.
    pub fn note_synced(&mut self, written: u64) {
        self.synced_before = written + 1;
        while self.cache_bytes > self.cache_limit
            && let Some(oldest) = self.cache.first_entry().filter(|oldest| *oldest.key() <= written)
        {
            self.cache_bytes -= entry_bytes(&oldest.remove());
        }
    }

    pub fn truncate_after(&mut self, last: Option<LogId>) {
        let end = last.map_or(0, |last| last.index + 1);
        self.forget(end..u64::MAX);
        self.synced_before = self.synced_before.min(end);
        self.last = self.last.min(last);
    }

    pub fn purge(&mut self, through: LogId) {
        self.forget(0..through.index + 1);
        self.purged = Some(through);
    }

    fn forget(&mut self, range: Range<u64>) {
        let sizes = self.sizes.extract_if(range.clone(), |_, _| true);
        self.bytes -= sizes.map(|(_, size)| u64::from(size)).sum::<u64>();
        let cached = self.cache.extract_if(range, |_, _| true);
        self.cache_bytes -= cached.map(|(_, entry)| entry_bytes(&entry)).sum::<usize>();
    }

    /// Splits a range into the indexes that must be read from disk and the cached entries after
    /// them.
    pub fn find(&self, range: Range<u64>) -> (Range<u64>, Vec<Entry>) {
        let first = self.sizes.range(range.clone()).next().map_or(range.end, |(&first, _)| first);
        let cached: Vec<_> =
            self.cache.range(range.clone()).map(|(_, entry)| entry.clone()).collect();
        (first..cached.first().map_or(range.end, |entry| entry.log_id.index), cached)
    }

    /// Shortens a range so that it ends with the entry at which its size reaches `max_bytes`.
    pub fn limit(&self, range: Range<u64>, max_bytes: usize) -> Range<u64> {
        let mut bytes = 0;
        let full = self.sizes.range(range.clone()).find(|&(_, &size)| {
            bytes += size as usize;
            bytes >= max_bytes
        });
        range.start..full.map_or(range.end, |(&last, _)| last + 1)
    }

    pub fn purge_point(&self, keep_bytes: u64) -> Option<u64> {
        let mut left = self.bytes;
        let purgeable = self.sizes.iter().take_while(|&(_, &size)| {
            left -= u64::from(size);
            left >= keep_bytes
        });
        purgeable.last().map(|(&index, _)| index)
    }
}
