//! Who is alive, and who dies when: counts keys and finds dead ones without visiting the rest.

use std::collections::{BTreeMap, VecDeque};

use crate::{Db, OwnedKey, Timestamp};

/// How far behind the newest change a count can still be taken.
const JOURNAL_LEN: usize = 8192;

#[derive(Default)]
pub struct Census {
    dbs: [Population; Db::COUNT + 1],
    /// The latest changes, to be undone for a reader that is a little behind.
    journal: VecDeque<Change>,
    /// The earliest time that can be counted.
    floor: Timestamp,
}

#[derive(Default)]
struct Population {
    resident: usize,
    /// Resident keys whose head is a tombstone or has a deadline. Ties are broken by the
    /// address of the resident's key, which can be compared without fetching its name.
    deaths: BTreeMap<(Timestamp, usize), OwnedKey>,
}

struct Change {
    at: Timestamp,
    db: Db,
    old_death: Timestamp,
    new_death: Timestamp,
}

impl Population {
    fn dead_by(&self, time: Timestamp) -> impl Iterator<Item = &OwnedKey> {
        self.deaths.range(..=(time, usize::MAX)).map(|(_, key)| key)
    }
}

impl Census {
    pub fn starting_at(floor: Timestamp) -> Self {
        Self { floor, ..Self::default() }
    }

    /// Records a key's new head. `old_death` is `None` if the key was not resident.
    /// `key` is the resident's own, or a clone of it.
    pub fn record(
        &mut self,
        at: Timestamp,
        key: &OwnedKey,
        old_death: Option<Timestamp>,
        new_death: Timestamp,
    ) {
        if old_death == Some(new_death) {
            return;
        }
        let db = key.as_key().db;
        let population = &mut self.dbs[db.index()];
        match old_death {
            None => population.resident += 1,
            Some(Timestamp::NEVER) => {}
            Some(death) => drop(population.deaths.remove(&(death, key.address()))),
        }
        if new_death != Timestamp::NEVER {
            population.deaths.insert((new_death, key.address()), key.clone());
        }

        let old_death = old_death.unwrap_or(Timestamp::ZERO);
        self.journal.push_back(Change { at, db, old_death, new_death });
        if self.journal.len() > JOURNAL_LEN
            && let Some(forgotten) = self.journal.pop_front()
        {
            self.floor = self.floor.max(forgotten.at);
        }
    }

    /// Forgets a dead key that leaves RAM.
    pub fn retire(&mut self, key: &OwnedKey, death: Timestamp) {
        let population = &mut self.dbs[key.as_key().db.index()];
        population.resident -= 1;
        population.deaths.remove(&(death, key.address()));
        self.floor = self.floor.max(death);
    }

    pub fn dead_by(&self, time: Timestamp) -> impl Iterator<Item = &OwnedKey> {
        self.dbs.iter().flat_map(move |population| population.dead_by(time))
    }

    /// The deaths later than `after`: those up to `through`, in an order that every store shares,
    /// and the time of the next.
    pub fn deaths_between(
        &self,
        after: Timestamp,
        through: Timestamp,
    ) -> (Vec<(Timestamp, &OwnedKey)>, Timestamp) {
        let (mut due, mut next) = (Vec::new(), Timestamp::NEVER);
        for population in &self.dbs {
            for (&(time, _), key) in population.deaths.range((after.next(), 0)..) {
                if time > through {
                    next = next.min(time);
                    break;
                }
                due.push((time, key));
            }
        }
        due.sort_unstable();
        (due, next)
    }

    /// How many keys, as written at `written`, are alive at the same or later time `alive_at`.
    /// `None` if `written` is too long ago.
    pub fn count(&self, db: Db, written: Timestamp, alive_at: Timestamp) -> Option<usize> {
        if written < self.floor {
            return None;
        }
        let population = &self.dbs[db.index()];
        let mut count = population.resident - population.dead_by(alive_at).count();
        let newer = self.journal.iter().rev().take_while(|change| change.at > written);
        for change in newer.filter(|change| change.db == db) {
            count += usize::from(alive_at < change.old_death);
            count -= usize::from(alive_at < change.new_death);
        }
        Some(count)
    }

    /// How many keys are alive at the newest log time, and how many of those have a deadline.
    pub fn alive_and_expiring(&self, db: Db, time: Timestamp) -> (usize, usize) {
        let population = &self.dbs[db.index()];
        let dead = population.dead_by(time).count();
        (population.resident - dead, population.deaths.len() - dead)
    }
}
