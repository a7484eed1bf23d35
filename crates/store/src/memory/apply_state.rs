//! The state that only the one applying thread changes.

use std::sync::Arc;

use super::backlog::Backlog;
use super::expiry_index::ExpiryIndex;
use super::ram::PinnedRam;
use super::slot::Slot;
use crate::disk::StoreState;
use crate::model::{Error, IndexBlocks, Key, OwnedKey, Result, Timestamp, Version};

pub(crate) struct Writer {
    pub census: ExpiryIndex,
    pub backlog: Backlog,
    /// The changes of the last cut, which the disk may not have yet, and the time before them.
    pub last_batch_changes: (Timestamp, Arc<IndexBlocks>),
    /// Since the store was made.
    pub appended_versions: u64,
    /// Since the store was opened.
    pub expired_keys: u64,
    pub last_segment_added: Timestamp,
    /// Expiries have been noted up to the first time, and there is none before the second.
    expiries: (Timestamp, Timestamp),
}

impl Writer {
    pub fn new(census: ExpiryIndex, state: &StoreState) -> Self {
        Self {
            census,
            backlog: Backlog::after(state.time),
            last_batch_changes: (state.time, Arc::default()),
            appended_versions: state.appended_versions,
            expired_keys: 0,
            last_segment_added: Timestamp::ZERO,
            expiries: (state.time, state.time),
        }
    }

    /// Notes the deadlines that log time passes on its way to `time`. They write no version, so
    /// only now is it known that nothing came before them.
    pub fn pass_time(&mut self, time: Timestamp) {
        let (noted_through, next) = &mut self.expiries;
        if time >= *next {
            let expired;
            (expired, *next) = self.census.ends_between(*noted_through, time);
            self.expired_keys += expired.len() as u64;
            expired
                .into_iter()
                .for_each(|(at, key)| self.backlog.add_expiry(at, key, at.previous()));
        }
        *noted_through = time.max(*noted_through);
    }

    pub fn append(
        &mut self,
        ram: &PinnedRam<'_>,
        key: Key<'_>,
        version: &Version<'_>,
    ) -> Result<()> {
        let time = version.timestamp;
        let end_of_life = version.end_of_life();
        if let Some((key, resident)) = ram.resident(key) {
            let old_slot = ram.head(resident);
            let old_head = old_slot.version()?;
            if old_head.timestamp >= time {
                return Err(Error::Damaged("a key has two versions at one timestamp"));
            }
            let slot = Slot::after(Some(old_slot), version)?;
            self.census.record(time, key, Some(old_head.end_of_life()), end_of_life);
            self.backlog.add(key, &slot, Some(old_slot));
            ram.push(resident, slot);
        } else {
            let key = OwnedKey::from(key);
            let slot = Slot::after(None, version)?;
            self.census.record(time, &key, None, end_of_life);
            self.backlog.add(&key, &slot, None);
            ram.insert_new(key, slot);
        }
        // The disk has the key's name with each member.
        let changes = version.collection_header().map_or(0, |header| header.changes().count());
        self.backlog.bytes += changes * key.name.len();
        if end_of_life > time {
            self.expiries.1 = self.expiries.1.min(end_of_life);
        } else if !version.is_tombstone() {
            self.backlog.add_expiry(time, &key.into(), time);
        }
        self.appended_versions += 1;
        Ok(())
    }

    /// The blocks that have changes later than `after`. If those do not reach back that
    /// far, the error is the time up to which the disk has them all.
    pub fn changes_after(
        &self,
        after: Timestamp,
    ) -> std::result::Result<Vec<Arc<Vec<u8>>>, Timestamp> {
        let (start, cut) = &self.last_batch_changes;
        if after < *start {
            return Err(*start);
        }
        let blocks = cut.blocks.iter().chain(&self.backlog.changes.blocks);
        Ok(blocks.filter(|(last, _)| *last > after).map(|(_, block)| block.clone()).collect())
    }
}
