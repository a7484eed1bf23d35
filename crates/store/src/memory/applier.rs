//! The write path: applies effects to RAM and publishes the new log time.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::apply_state::{ApplyState, Expiry, RecentChanges, Stored};
use super::backlog::Backlog;
use super::pins::NumberedWatermarks;
use super::ram::{PREFETCH_KEYS, Ram};
use super::staging::Staging;
use super::unwritten_expiry::ExpiryDelta;
use super::visibility::Visibility;
use crate::model::{
    Effect, Error, IndexBlocks, Key, KeyCounts, Mutation, PendingFlushes, Put, Result, Timestamp,
};

/// The store's single writer.
///
/// Its lock is held to add versions, and to add or remove resident keys. Point reads never take it.
pub(crate) struct Applier {
    state: Mutex<ApplyState>,
}

/// Everything that was applied since the previous write-behind batch.
pub(crate) struct Unwritten {
    /// The keys and segments to write. Its index entries have moved to `changes`.
    pub backlog: Backlog,
    /// The index entries of the changes. Watches read them until the next batch begins.
    pub changes: Arc<IndexBlocks>,
    /// The log time when the backlog was taken.
    pub time: Timestamp,
    pub watermarks: NumberedWatermarks,
    /// The number of versions appended since the store was created.
    pub appended_versions: u64,
    /// The number of the first key in [`Ram::new_keys`] that the backlog does not cover.
    pub next_new_key: usize,
    /// This is `None` if the expiry index is in RAM.
    pub expiry: Option<ExpiryChanges>,
}

/// What a write-behind batch changes in the expiry index on disk.
pub(crate) struct ExpiryChanges {
    /// The time from which the index exists.
    pub since: Timestamp,
    pub counts_before: KeyCounts,
    pub delta: Arc<ExpiryDelta>,
    pub flushes: PendingFlushes,
}

/// Counts that were all taken between the same two applies.
pub(crate) struct ApplyCounts {
    pub appended_versions: u64,
    pub ram_versions: u64,
}

/// Keeps applies out while it exists, and gives access to the expiry index.
pub(crate) struct PausedApplier<'a>(MutexGuard<'a, ApplyState>);

impl Applier {
    pub fn new(expiry: Expiry, staging: Staging, time: Timestamp, appended_versions: u64) -> Self {
        Self { state: Mutex::new(ApplyState::new(expiry, staging, time, appended_versions)) }
    }

    /// Implements [`Store::apply_mutations`](crate::Store::apply_mutations).
    pub fn apply(
        &self,
        ram: &Ram,
        visibility: &Visibility,
        time: Timestamp,
        effects: Vec<Mutation<'_>>,
        stored: impl Stored,
    ) -> Result<()> {
        let stored_end = |key: Key<'_>| stored.end_of_life(key);
        let flushes = effects.iter().filter_map(|effect| match effect {
            Mutation::Effect(Effect::Flush(db, tombstone)) => Some((*db, tombstone.clone())),
            _ => None,
        });
        let mut flushes = Vec::from_iter(flushes).into_iter().peekable();
        let mut effects = effects.into_iter();
        let mut state = self.state.lock();
        let pinned = ram.pin();
        let mut earliest = visibility.time().next();
        let mut watermarks = None;
        for index in 0..effects.len() {
            if index % PREFETCH_KEYS == 0 && effects.len() > 1 {
                let upcoming = effects.as_slice().iter().take(PREFETCH_KEYS);
                pinned.prefetch(upcoming.filter_map(Mutation::key), 1);
            }
            let Some(effect) = effects.next() else { break };
            if let Some(timestamp) = effect.timestamp() {
                if !(earliest..=time).contains(&timestamp) {
                    return Err(Error::Damaged("a version is out of time order"));
                }
                earliest = timestamp;
                state.record_expiries_through(&pinned, earliest);
                while let Some(flush) = flushes.next_if(|(_, it)| it.timestamp <= timestamp) {
                    state.mark_flush(&pinned, visibility, &stored, flush)?;
                }
            }
            match effect {
                Mutation::Put(put) => state.append(&pinned, put, stored_end)?,
                Mutation::Stage { part, bytes } => state.stage(part, bytes)?,
                Mutation::DiscardStaged => state.discard_staged(),
                Mutation::Effect(effect) => match effect {
                    Effect::Put(key, version) => {
                        state.append(&pinned, Put::new(key, version), stored_end)?
                    }
                    Effect::Flush(db, tombstone) => {
                        state.delete_all(ram, &pinned, db, &tombstone)?
                    }
                    Effect::Watermarks(raised) => watermarks = Some(raised),
                    Effect::AddSegment(segment) => {
                        state.backlog.added_segments.push(segment);
                        state.last_segment_added = time;
                    }
                    Effect::RemoveSegment(id) => state.backlog.removed_segments.push(id),
                },
            }
        }
        state.record_expiries_through(&pinned, time);
        visibility.publish(time, watermarks)
    }

    /// Hands the backlog over to a write-behind batch, and starts an empty one.
    pub fn take_backlog(&self, ram: &Ram, visibility: &Visibility) -> Unwritten {
        let mut state = self.state.lock();
        let time = visibility.time();
        let watermarks = visibility.newest_watermarks();
        let (backlog, changes) = state.take_backlog(time);
        let (appended_versions, next_new_key) =
            (state.appended_versions, ram.new_keys.next_number());
        let expiry = match &mut state.expiry {
            Expiry::InRam(_) => None,
            Expiry::OnDisk(unwritten) => {
                let (delta, counts_before) = unwritten.take_backlog(time);
                let (since, flushes) = (unwritten.since, visibility.flushes());
                Some(ExpiryChanges { since, counts_before, delta, flushes })
            }
        };
        Unwritten { backlog, changes, time, watermarks, appended_versions, next_new_key, expiry }
    }

    /// Takes over the key counts of a batch that has been written to the expiry index on disk.
    pub fn finish_batch(&self, counts: KeyCounts, expired_keys: u64) {
        let mut state = self.state.lock();
        state.expired_keys += expired_keys;
        if let Expiry::OnDisk(unwritten) = &mut state.expiry {
            unwritten.finish_batch(counts);
        }
    }

    /// Has the next write-behind batch move the expiry index to the disk, unless it is there.
    pub fn move_expiry_to_disk(&self, ram: &Ram, visibility: &Visibility) {
        let mut state = self.state.lock();
        if let Expiry::InRam(index) = &state.expiry {
            state.expiry = Expiry::OnDisk(index.to_unwritten(&ram.pin(), visibility.time()).into());
        }
    }

    /// Calls `inspect` on the backlog between two applies.
    pub fn with_backlog<T>(&self, inspect: impl FnOnce(&Backlog) -> T) -> T {
        inspect(&self.state.lock().backlog)
    }

    /// Returns the index blocks of the changes later than `after`, if RAM still has them all.
    pub fn changes_after(&self, after: Timestamp) -> RecentChanges {
        self.state.lock().changes_after(after)
    }

    /// Returns the log time of the last [`Effect::AddSegment`] since the store was opened.
    pub fn last_segment_added(&self) -> Timestamp {
        self.state.lock().last_segment_added
    }

    pub fn has_staged_changes(&self) -> bool {
        !self.state.lock().staging.is_empty()
    }

    pub fn counts(&self, ram: &Ram) -> ApplyCounts {
        let state = self.state.lock();
        ApplyCounts {
            appended_versions: state.appended_versions,
            ram_versions: ram.versions() as u64,
        }
    }

    /// Waits for a running apply to finish, and keeps the next one out.
    pub fn pause(&self) -> PausedApplier<'_> {
        PausedApplier(self.state.lock())
    }

    /// Like [`Applier::pause`], but returns `None` instead of waiting.
    pub fn try_pause(&self) -> Option<PausedApplier<'_>> {
        self.state.try_lock().map(PausedApplier)
    }
}

impl PausedApplier<'_> {
    pub fn expiry(&mut self) -> &mut Expiry {
        &mut self.0.expiry
    }

    /// Returns how many expiries have been counted since the store was opened.
    pub fn expired_keys(&self) -> u64 {
        self.0.expired_keys
    }
}
