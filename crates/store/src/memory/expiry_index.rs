//! The expiry index of a store that has all its live keys in RAM, ordered by their end of life.
//!
//! It counts live keys for `DBSIZE`, and finds expired and deleted keys, without a full scan. A
//! store that may evict keys has its index on disk instead.

use std::collections::{BTreeSet, VecDeque};

use super::key_id::KeyId;
use super::ram::PinnedRam;
use super::unwritten_expiry::UnwrittenExpiry;
use crate::model::{Db, KeyCount, KeyCounts, Timestamp};

/// How many recent changes can be undone, to count keys for a view that is slightly behind.
const JOURNAL_LEN: usize = 8192;

#[derive(Default)]
pub struct ExpiryIndex {
    dbs: [DbIndex; Db::COUNT + 1],
    /// The latest changes, oldest first.
    journal: VecDeque<Change>,
    /// The earliest time at which keys can still be counted.
    floor: Timestamp,
}

#[derive(Default)]
struct DbIndex {
    /// The number of keys in RAM, alive or dead.
    resident: usize,
    /// The resident keys whose head is a tombstone or has a TTL.
    by_end_of_life: BTreeSet<(Timestamp, KeyId)>,
}

/// A change to a key's end of life.
struct Change {
    at: Timestamp,
    db: Db,
    old_end: Timestamp,
    new_end: Timestamp,
}

impl DbIndex {
    fn dead_by(&self, time: Timestamp) -> impl Iterator<Item = KeyId> {
        self.by_end_of_life.range(..=(time, KeyId::MAX)).map(|&(_, id)| id)
    }

    fn count(&self, time: Timestamp) -> KeyCount {
        let dead = self.dead_by(time).count();
        let [alive, expiring] =
            [self.resident, self.by_end_of_life.len()].map(|n| (n - dead) as u64);
        KeyCount { alive, expiring }
    }
}

impl ExpiryIndex {
    pub fn starting_at(floor: Timestamp) -> Self {
        Self { floor, ..Self::default() }
    }

    /// Records a key's new head. `old_end` is `None` if the key was not resident.
    pub fn record(
        &mut self,
        at: Timestamp,
        db: Db,
        id: KeyId,
        old_end: Option<Timestamp>,
        new_end: Timestamp,
    ) {
        if old_end == Some(new_end) {
            return;
        }
        let index = &mut self.dbs[db.index()];
        match old_end {
            None => index.resident += 1,
            Some(Timestamp::NEVER) => {}
            Some(end_of_life) => _ = index.by_end_of_life.remove(&(end_of_life, id)),
        }
        if new_end != Timestamp::NEVER {
            index.by_end_of_life.insert((new_end, id));
        }

        let old_end = old_end.unwrap_or(Timestamp::ZERO);
        self.journal.push_back(Change { at, db, old_end, new_end });
        if self.journal.len() > JOURNAL_LEN
            && let Some(forgotten) = self.journal.pop_front()
        {
            self.floor = self.floor.max(forgotten.at);
        }
    }

    /// Removes a dead key that is leaving RAM.
    pub fn retire(&mut self, db: Db, id: KeyId, end_of_life: Timestamp) {
        let index = &mut self.dbs[db.index()];
        index.resident -= 1;
        index.by_end_of_life.remove(&(end_of_life, id));
        self.floor = self.floor.max(end_of_life);
    }

    pub fn dead_by(&self, time: Timestamp) -> impl Iterator<Item = KeyId> {
        self.dbs.iter().flat_map(move |index| index.dead_by(time))
    }

    /// Returns the keys whose end of life is later than `after` and no later than `through`, in
    /// no particular order. Also returns the next end of life after those.
    pub fn ends_between(
        &self,
        after: Timestamp,
        through: Timestamp,
    ) -> (Vec<(Timestamp, KeyId)>, Timestamp) {
        let mut due = Vec::new();
        let mut next = Timestamp::NEVER;
        for index in &self.dbs {
            for &(time, id) in index.by_end_of_life.range((after.next(), KeyId(0))..) {
                if time > through {
                    next = next.min(time);
                    break;
                }
                due.push((time, id));
            }
        }
        (due, next)
    }

    /// Counts the keys that, as they stood at `written`, are alive at `alive_at`, which must not be
    /// earlier. Returns `None` if the journal does not reach back to `written`.
    pub fn count(&self, db: Db, written: Timestamp, alive_at: Timestamp) -> Option<KeyCount> {
        if written < self.floor {
            return None;
        }
        let mut count = self.dbs[db.index()].count(alive_at);
        let newer = self.journal.iter().rev().take_while(|change| change.at > written);
        for change in newer.filter(|change| change.db == db) {
            count.alive += u64::from(alive_at < change.old_end);
            count.alive -= u64::from(alive_at < change.new_end);
        }
        Some(count)
    }

    /// Converts the index to changes that the next write-behind batch will write. `time` must be the
    /// newest log time.
    pub(crate) fn to_unwritten(&self, ram: &PinnedRam<'_>, time: Timestamp) -> UnwrittenExpiry {
        let counts: KeyCounts = self.dbs.each_ref().map(|index| index.count(time));
        let mut unwritten = UnwrittenExpiry::new(time, counts, time);
        for &(end_of_life, id) in self.dbs.iter().flat_map(|index| &index.by_end_of_life) {
            ram.by_id(id).into_iter().for_each(|it| unwritten.adopt(it.key(), id, end_of_life));
        }
        unwritten
    }
}
