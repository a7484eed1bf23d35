//! The changes to deadlines and key counts that the disk does not have yet.
//!
//! A store that may evict keys keeps its expiry index on disk, with a row for each deadline. RAM has
//! only what changed since the last write-behind batch, and readers lay that over the rows. Nothing
//! happens at the moment when a key expires: its row stays, and is the record of the expiry.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use super::key_id::KeyId;
use super::ram::PinnedRam;
use crate::model::{Db, IndexBlocks, Key, KeyCount, KeyCounts, OwnedKey, Timestamp};

/// The part of the expiry index that is in RAM.
pub(crate) struct UnwrittenExpiry {
    /// The index on disk has the deadlines, and the key counts, from this time on.
    pub since: Timestamp,
    /// The key counts at `counted_at`, which is the time of the last batch that was written.
    counts: KeyCounts,
    pub counted_at: Timestamp,
    last_batch: Arc<ExpiryDelta>,
    is_last_batch_written: bool,
    backlog: ExpiryDelta,
    /// The time of each database's last flush, as far as a head from before it may be left.
    last_flushes: [Timestamp; Db::COUNT + 1],
}

/// What one write-behind batch changes in the expiry index.
#[derive(Default)]
pub(crate) struct ExpiryDelta {
    /// Everything in the delta is later than this.
    pub after: Timestamp,
    pub dbs: [DbDelta; Db::COUNT + 1],
    /// The keys that got a version which was dead at once, such as a tombstone.
    pub dead_heads: IndexBlocks,
}

#[derive(Default)]
pub(crate) struct DbDelta {
    /// The rows to add, marked `true`, and the rows to delete. Their keys have unwritten versions,
    /// so they stay resident and keep their ids.
    pub deadlines: BTreeMap<(Timestamp, KeyId), bool>,
    /// The time of the first flush. It deletes the stored rows that are later.
    pub flushed_at: Option<Timestamp>,
    /// The changes that affect the key count, oldest first.
    pub changes: Vec<LifeChange>,
}

/// A change to a key's end of life. [`Timestamp::ZERO`] stands for a key that is not alive.
#[derive(Clone, Copy)]
pub(crate) struct LifeChange {
    pub at: Timestamp,
    old_end: Timestamp,
    new_end: Timestamp,
    /// Whether this is a flush instead, which ends the life of every key.
    is_flush: bool,
}

/// The unwritten changes to the rows of one database, within a span of time.
#[derive(Default)]
pub(crate) struct DeadlineOverlay {
    /// The rows that are added, marked `true`, and those that are deleted.
    pub rows: BTreeMap<(Timestamp, OwnedKey), bool>,
    /// The stored rows that are later than this are deleted too.
    pub flushed_at: Option<Timestamp>,
}

impl UnwrittenExpiry {
    pub fn new(since: Timestamp, counts: KeyCounts, counted_at: Timestamp) -> Self {
        let backlog = ExpiryDelta::after(counted_at);
        let last_batch = Arc::new(ExpiryDelta::after(counted_at));
        let (is_last_batch_written, last_flushes) = (true, Default::default());
        Self { since, counts, counted_at, last_batch, is_last_batch_written, backlog, last_flushes }
    }

    /// Adds a key that is already in the counts, and that has an end of life.
    pub fn adopt(&mut self, key: Key<'_>, id: KeyId, end_of_life: Timestamp) {
        if end_of_life <= self.since {
            self.backlog.dead_heads.push(end_of_life, key.into(), []);
        } else {
            self.backlog.dbs[key.db.index()].change_row(end_of_life, id, true);
        }
    }

    /// Records a version that was written `at` some time, given the end of life of its predecessor
    /// and its own.
    pub fn record(&mut self, at: Timestamp, key: Key<'_>, id: KeyId, ends: [Timestamp; 2]) {
        let [old_end, new_end] = ends.map(|end| if end > at { end } else { Timestamp::ZERO });
        if new_end == Timestamp::ZERO {
            self.backlog.dead_heads.push(at, key.into(), []);
        }
        if old_end != new_end {
            let delta = &mut self.backlog.dbs[key.db.index()];
            delta.changes.push(LifeChange { at, old_end, new_end, is_flush: false });
            for (end, is_added) in [(old_end, false), (new_end, true)] {
                if is_deadline(end) {
                    delta.change_row(end, id, is_added);
                }
            }
        }
    }

    pub fn flush(&mut self, db: Db, at: Timestamp) {
        self.note_flush(db, at);
        let delta = &mut self.backlog.dbs[db.index()];
        delta.deadlines.split_off(&(at.next(), KeyId(0)));
        delta.flushed_at.get_or_insert(at);
        let [old_end, new_end] = [Timestamp::ZERO; 2];
        delta.changes.push(LifeChange { at, old_end, new_end, is_flush: true });
    }

    pub fn note_flush(&mut self, db: Db, at: Timestamp) {
        self.last_flushes[db.index()] = at;
    }

    pub fn last_flush(&self, db: Db) -> Timestamp {
        self.last_flushes[db.index()]
    }

    /// Hands the delta over to a write-behind batch, along with the counts at its start.
    pub fn take_backlog(&mut self, time: Timestamp) -> (Arc<ExpiryDelta>, KeyCounts) {
        self.last_batch = Arc::new(std::mem::replace(&mut self.backlog, ExpiryDelta::after(time)));
        self.is_last_batch_written = false;
        (self.last_batch.clone(), self.counts)
    }

    /// Notes that the last batch is on disk, and that it ended with these counts.
    pub fn finish_batch(&mut self, counts: KeyCounts) {
        (self.counts, self.counted_at) = (counts, self.backlog.after);
        self.is_last_batch_written = true;
    }

    /// Returns how many keys were alive, in all databases, at the last batch that was written.
    pub fn counted_keys(&self) -> u64 {
        self.counts.iter().fold(0, |sum, count| sum.saturating_add(count.alive))
    }

    fn unwritten(&self, db: Db) -> impl Iterator<Item = &DbDelta> {
        let last_batch = (!self.is_last_batch_written).then_some(&*self.last_batch);
        last_batch.into_iter().chain([&self.backlog]).map(move |delta| &delta.dbs[db.index()])
    }

    /// Returns the changes to the deadlines that are later than `after`, up to and including
    /// `through`.
    pub fn overlay(
        &self,
        ram: &PinnedRam<'_>,
        db: Db,
        after: Timestamp,
        through: Timestamp,
    ) -> DeadlineOverlay {
        let mut overlay = DeadlineOverlay::default();
        self.unwritten(db).for_each(|delta| overlay.add(delta, ram, after, through));
        overlay
    }

    /// Counts the keys as the unwritten changes up to `time` leave them. Also returns a time after
    /// which the count takes no account of expiries.
    pub fn count_without_expiries(&self, db: Db, time: Timestamp) -> (KeyCount, Timestamp) {
        let (mut count, mut since) = (self.counts[db.index()], self.counted_at);
        let changes = self.unwritten(db).flat_map(|delta| &delta.changes);
        for change in changes.take_while(|change| change.at <= time) {
            change.apply_to(&mut count);
            since = if change.is_flush { change.at } else { since };
        }
        (count, since)
    }

    /// Returns how many more deadlines up to `through` the index has now than it had at `time`, or
    /// `None` if that is no longer known.
    pub fn deadlines_added_since(
        &self,
        db: Db,
        time: Timestamp,
        through: Timestamp,
    ) -> Option<i64> {
        if time < self.last_batch.after && time < through {
            return None;
        }
        let deltas = [&*self.last_batch, &self.backlog].map(|delta| &delta.dbs[db.index()]);
        let newest_first = deltas.into_iter().flat_map(|delta| &delta.changes).rev();
        let counts = |end: Timestamp| i64::from(is_deadline(end) && end <= through);
        let later = newest_first.take_while(|change| change.at > time && time < through);
        let added = |change: &LifeChange| {
            let is_known = !change.is_flush || change.at >= through;
            is_known.then(|| counts(change.new_end) - counts(change.old_end))
        };
        later.map(added).sum()
    }
}

impl ExpiryDelta {
    pub fn after(time: Timestamp) -> Self {
        Self { after: time, ..Self::default() }
    }
}

impl DbDelta {
    /// Adds or deletes a row. That cancels an unwritten change that does the opposite.
    fn change_row(&mut self, deadline: Timestamp, id: KeyId, is_added: bool) {
        match self.deadlines.entry((deadline, id)) {
            Entry::Occupied(opposite) if *opposite.get() != is_added => _ = opposite.remove(),
            entry => _ = entry.or_insert(is_added),
        }
    }
}

impl LifeChange {
    pub fn apply_to(self, count: &mut KeyCount) {
        if self.is_flush {
            *count = KeyCount::default();
        }
        let step = |has: fn(Timestamp) -> bool| {
            i64::from(has(self.new_end)) - i64::from(has(self.old_end))
        };
        count.alive = count.alive.saturating_add_signed(step(|end| end > Timestamp::ZERO));
        count.expiring = count.expiring.saturating_add_signed(step(is_deadline));
    }
}

impl DeadlineOverlay {
    /// Lays a later delta over this overlay.
    pub fn add(
        &mut self,
        delta: &DbDelta,
        ram: &PinnedRam<'_>,
        after: Timestamp,
        through: Timestamp,
    ) {
        if let Some(flushed_at) = delta.flushed_at {
            self.flushed_at.get_or_insert(flushed_at);
            self.rows.retain(|(deadline, _), _| *deadline <= flushed_at);
        }
        let later = delta.deadlines.range((after.next(), KeyId(0))..);
        for (&(deadline, id), &is_added) in later.take_while(|((at, _), _)| *at <= through) {
            self.rows.insert((deadline, ram.unwritten_key(id).key().into()), is_added);
        }
    }
}

fn is_deadline(end_of_life: Timestamp) -> bool {
    Timestamp::ZERO < end_of_life && end_of_life < Timestamp::NEVER
}
