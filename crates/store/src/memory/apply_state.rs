//! The state that an apply changes besides the chains: the expiry index and the backlog.

use std::sync::Arc;

use super::backlog::Backlog;
use super::expiry_index::ExpiryIndex;
use super::key_id::KeyId;
use super::ram::{PinnedRam, Ram};
use super::slot::Slot;
use super::staging::{StagedPiece, Staging};
use super::unwritten_expiry::{DeadlineOverlay, UnwrittenExpiry};
use super::visibility::Visibility;
use crate::model::{ChainId, Db, Error, IndexBlocks, Key, Result, ScanPosition, Timestamp};
use crate::model::{Put, Version, chunks::decode_new, flush_tombstone};

/// A larger version is not applied to its collection's tree, which then has to be loaded again. The
/// limits are high, because that would make filling a collection in such steps take quadratic time.
const QUICK_CHANGES: usize = 1 << 16;
const QUICK_BYTES: usize = 32 << 20;

/// The state behind the [`Applier`](super::Applier)'s lock.
pub(super) struct ApplyState {
    pub expiry: Expiry,
    pub backlog: Backlog,
    pub staging: Staging,
    /// The number of versions appended since the store was created.
    pub appended_versions: u64,
    /// The number of deadlines that have passed since the store was opened.
    pub expired_keys: u64,
    pub last_segment_added: Timestamp,
    /// The changes of the last write-behind batch, which the disk may not have yet.
    last_batch_changes: Arc<IndexBlocks>,
    /// The disk has every change up to this time, and `last_batch_changes` starts after it.
    last_batch_after: Timestamp,
    /// Every expiry up to this time has been added to a backlog.
    expiries_recorded_through: Timestamp,
    /// No unrecorded expiry comes before this time, so most applies need not search the index.
    next_expiry: Timestamp,
}

/// What an apply can ask of the disk.
pub(crate) trait Stored {
    /// Returns the end of life of a cold key's head, for an effect that does not say it.
    fn end_of_life(&self, key: Key<'_>) -> Result<Timestamp>;

    /// Counts the deadlines after the first time, up to and including the second.
    fn count_deadlines(
        &self,
        db: Db,
        span: [Timestamp; 2],
        overlay: DeadlineOverlay,
    ) -> Result<u64>;

    /// Returns how many tombstones have been written for flushes.
    fn flush_tombstones(&self) -> u64;
}

/// Where the expiry index is.
pub(crate) enum Expiry {
    /// Every live key is resident, and each expiry is recorded among the changes when it happens.
    InRam(Box<ExpiryIndex>),
    /// Keys may be evicted.
    OnDisk(Box<UnwrittenExpiry>),
}

/// Where to find the changes that are later than some time.
pub(crate) enum RecentChanges {
    /// These index blocks have them all.
    InRam(Vec<Arc<Vec<u8>>>),
    /// RAM does not reach back that far. The disk has all the changes up to this time.
    OnDiskThrough(Timestamp),
}

impl ApplyState {
    pub fn new(expiry: Expiry, staging: Staging, time: Timestamp, appended_versions: u64) -> Self {
        Self {
            expiry,
            staging,
            backlog: Backlog::after(time),
            appended_versions,
            expired_keys: 0,
            last_segment_added: Timestamp::ZERO,
            last_batch_changes: Arc::default(),
            last_batch_after: time,
            expiries_recorded_through: time,
            next_expiry: time,
        }
    }

    /// Records an expiry event for each deadline up to `time`.
    ///
    /// An expiry writes no version. It cannot be recorded in advance, because another write may
    /// replace the version before log time reaches its deadline.
    pub fn record_expiries_through(&mut self, ram: &PinnedRam<'_>, time: Timestamp) {
        if time >= self.next_expiry
            && let Expiry::InRam(index) = &self.expiry
        {
            let (expired, next) = index.ends_between(self.expiries_recorded_through, time);
            self.next_expiry = next;
            self.expired_keys += expired.len() as u64;
            // Ids differ between stores, so the events are ordered by name.
            let named = |(deadline, id)| Some((deadline, ram.by_id(id)?.key()));
            let mut expired = Vec::from_iter(expired.into_iter().filter_map(named));
            expired.sort_unstable();
            for (deadline, key) in expired {
                self.backlog.add_expiry(deadline, key, deadline.previous());
            }
        }
        self.expiries_recorded_through = time.max(self.expiries_recorded_through);
    }

    /// Appends a version to its key's chain, and records it in the expiry index and the backlog.
    /// `stored_end` reads the end of life of a cold key's head.
    pub fn append(
        &mut self,
        ram: &PinnedRam<'_>,
        Put { key, version, previous_end, chunks, staged_part }: Put<'_>,
        stored_end: impl FnOnce(Key<'_>) -> Result<Timestamp>,
    ) -> Result<()> {
        let (time, end_of_life, is_tombstone) =
            (version.timestamp, version.end_of_life(), version.is_tombstone());
        let version = match staged_part {
            Some(part) => version.with_changes(self.staging.take(part)?),
            None => version,
        };
        let header = version.members_header();
        let chunked = header.filter(|_| version.is_chunked());
        let chunks =
            chunked.map(|it| decode_new(&it, time, chunks)).transpose()?.unwrap_or_default();
        let changes = header.map_or(0, |header| header.changes().count());
        let is_edit = header.is_some_and(|header| header.generation < time);
        // Making so many changes to a tree would hold up every other write. They are left to the
        // first reader.
        let is_large = (changes > QUICK_CHANGES || version.record().len() > QUICK_BYTES)
            && matches!(self.expiry, Expiry::OnDisk(_));
        let new_slot = |previous, edits_cold_key| match is_large || edits_cold_key {
            true => Slot::without_members(version, &chunks),
            false => Slot::after(previous, &version, &chunks),
        };
        let id = if let Some(resident) = ram.resident(key) {
            let (id, old_slot) = (resident.id, resident.head());
            let old_head = old_slot.version()?;
            if old_head.timestamp >= time {
                return Err(Error::Damaged("a key has two versions at one timestamp"));
            }
            let slot = new_slot(Some(old_slot), false)?;
            let is_flushed = old_head.timestamp < self.expiry.last_flush(key.db);
            let old_end = if is_flushed { time } else { old_head.end_of_life() };
            self.expiry.record(time, key, id, Some(old_end), end_of_life);
            self.backlog.add_version(key, &slot);
            if old_slot.timestamp <= self.backlog.after {
                self.backlog.add_key(key, id, old_slot.record().len());
            }
            ram.push(resident, slot);
            id
        } else {
            let may_be_alive =
                !ram.residency().is_complete() && self.expiry.last_flush(key.db) < time;
            let cold_end = || previous_end.map_or_else(|| stored_end(key), Ok);
            let old_end = may_be_alive.then(cold_end).transpose()?;
            let slot = new_slot(None, is_edit && old_end > Some(time))?;
            self.backlog.add_version(key, &slot);
            // The batch will move a cold head too, which is probably about as large as this one.
            let old_head_bytes = if old_end > Some(time) { slot.record().len() } else { 0 };
            let id = ram.insert_new(key, slot);
            self.expiry.record(time, key, id, old_end, end_of_life);
            self.backlog.add_key(key, id, old_head_bytes);
            id
        };
        self.backlog.add_members(key, id, changes, staged_part.is_some());
        if end_of_life > time {
            self.next_expiry = self.next_expiry.min(end_of_life);
        } else if !is_tombstone {
            // The version was written with a deadline that had already passed.
            self.backlog.add_expiry(time, key, time);
        }
        self.appended_versions = self.appended_versions.saturating_add(1);
        Ok(())
    }

    pub fn stage(&mut self, part: u64, bytes: &[u8]) -> Result<()> {
        let offset = self.staging.append(part, bytes)?;
        self.backlog.staged_pieces.push(StagedPiece { part, offset, bytes: bytes.into() });
        self.backlog.bytes += bytes.len();
        Ok(())
    }

    pub fn discard_staged(&mut self) {
        if !std::mem::take(&mut self.staging).is_empty() {
            self.backlog.staged_pieces.clear();
            self.backlog.discards_staged = true;
        }
    }

    /// In a store that may evict keys, adds the marker for a flush. That must come before any other
    /// effect of the same instant, because the flush leaves the keys of those alone.
    pub fn mark_flush(
        &mut self,
        ram: &PinnedRam<'_>,
        visibility: &Visibility,
        stored: &impl Stored,
        (db, tombstone): (Db, Version<'_>),
    ) -> Result<()> {
        let (Expiry::OnDisk(unwritten), at) = (&mut self.expiry, tombstone.timestamp) else {
            return Ok(());
        };
        let (mut count, since) = unwritten.count_without_expiries(db, at);
        if count.alive > 0 {
            count.expire(stored.count_deadlines(
                db,
                [since, at],
                unwritten.overlay(ram, db, since, at),
            )?);
            unwritten.flush(db, at);
            visibility.change_flushes(|flushes| {
                let earlier = flushes.final_tombstones().max(stored.flush_tombstones());
                flushes.with(db, &tombstone, earlier.saturating_add(count.alive))
            });
        }
        Ok(())
    }

    /// Implements [`Effect::Flush`](crate::Effect::Flush). Unless the flush has a marker, this
    /// appends a tombstone to each live key.
    pub fn delete_all(
        &mut self,
        ram: &Ram,
        pinned: &PinnedRam<'_>,
        db: Db,
        tombstone: &Version<'_>,
    ) -> Result<()> {
        let time = tombstone.timestamp;
        if let Expiry::OnDisk(unwritten) = &self.expiry {
            if unwritten.last_flush(db) == time {
                self.backlog.changes.push(time, ChainId::whole(db), []);
            }
            return Ok(());
        }
        for (_, key) in ram.scan(db, ScanPosition::default()) {
            let Some(resident) = pinned.resident(key.as_key()) else { continue };
            let head = resident.head().version()?;
            if head.timestamp < time && head.is_alive_at(time) {
                let put = Put::new(key.as_key(), flush_tombstone(tombstone, &head));
                self.append(pinned, put, |_| Ok(time))?;
            }
        }
        Ok(())
    }

    /// Returns the backlog and, separately, its changes. The next backlog starts after `time`.
    pub fn take_backlog(&mut self, time: Timestamp) -> (Backlog, Arc<IndexBlocks>) {
        let mut backlog = std::mem::replace(&mut self.backlog, Backlog::after(time));
        let changes = Arc::new(std::mem::take(&mut backlog.changes));
        self.last_batch_after = backlog.after;
        self.last_batch_changes = changes.clone();
        (backlog, changes)
    }

    pub fn changes_after(&self, after: Timestamp) -> RecentChanges {
        if after < self.last_batch_after {
            return RecentChanges::OnDiskThrough(self.last_batch_after);
        }
        let blocks = self.last_batch_changes.blocks.iter().chain(&self.backlog.changes.blocks);
        let later = blocks.filter(|(last, _)| *last > after);
        RecentChanges::InRam(later.map(|(_, block)| block.clone()).collect())
    }
}

impl Expiry {
    /// Returns the time of the database's last flush that has a marker.
    fn last_flush(&self, db: Db) -> Timestamp {
        if let Self::OnDisk(unwritten) = self { unwritten.last_flush(db) } else { Timestamp::ZERO }
    }

    /// Records a key's new head. `old_end` is `None` if the key had no head.
    fn record(
        &mut self,
        at: Timestamp,
        key: Key<'_>,
        id: KeyId,
        old_end: Option<Timestamp>,
        new_end: Timestamp,
    ) {
        match self {
            Self::InRam(index) => index.record(at, key.db, id, old_end, new_end),
            Self::OnDisk(unwritten) => {
                unwritten.record(at, key, id, [old_end.unwrap_or_default(), new_end]);
            }
        }
    }
}
