//! The keys that may not yet be in the disk's index of names.
//!
//! Scans by prefix merge the two, so RAM needs no index of all its keys by name. The list is not
//! sorted, because keys are added far more often than it is read.

use std::collections::VecDeque;

use parking_lot::Mutex;

use super::key_id::KeyId;
use crate::model::{Key, OwnedKey};

/// The keys are grouped into runs of this many. A reader visits one run at a time, and lets the
/// applier add more keys in between.
const RUN_KEYS: usize = 1024;

/// The keys that have come into RAM since the last write-behind batch that was written. They are
/// numbered in that order.
#[derive(Default)]
pub struct NewKeys(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    first_number: usize,
    ids: VecDeque<KeyId>,
    /// The greatest key of each run, from the one that has `first_number`. A revert adds keys in
    /// order while it scans on from there, so each of its pages can skip every run.
    greatest: VecDeque<OwnedKey>,
}

impl NewKeys {
    pub fn push(&self, key: Key<'_>, id: KeyId) {
        let mut queue = self.0.lock();
        let starts_run = (queue.first_number + queue.ids.len()).is_multiple_of(RUN_KEYS);
        match queue.greatest.back_mut().filter(|_| !starts_run) {
            Some(greatest) if key > greatest.as_key() => *greatest = key.into(),
            Some(_) => {}
            None => queue.greatest.push_back(key.into()),
        }
        queue.ids.push_back(id);
    }

    /// Returns the number that the next key will get.
    pub fn next_number(&self) -> usize {
        let queue = self.0.lock();
        queue.first_number + queue.ids.len()
    }

    /// Forgets the keys before this number, whose names are now on disk.
    pub fn forget_before(&self, number: usize) {
        let mut queue = self.0.lock();
        let count = number.saturating_sub(queue.first_number);
        let runs = (queue.first_number + count) / RUN_KEYS - queue.first_number / RUN_KEYS;
        queue.greatest.drain(..runs);
        queue.ids.drain(..count);
        queue.first_number += count;
        queue.ids.shrink_to(count);
    }

    /// Visits the keys that are in the list now, except perhaps those before `from` and those that
    /// are forgotten meanwhile. A key stays resident while it is being visited.
    pub fn for_each(&self, from: Key<'_>, mut visit: impl FnMut(KeyId)) {
        let (mut number, end) = (0, self.next_number());
        while number < end {
            let queue = self.0.lock();
            number = number.max(queue.first_number);
            let count = end.saturating_sub(number).min(RUN_KEYS - number % RUN_KEYS);
            let greatest = queue.greatest.get(number / RUN_KEYS - queue.first_number / RUN_KEYS);
            if greatest.is_some_and(|greatest| greatest.as_key() >= from) {
                let ids = queue.ids.range(number - queue.first_number..);
                ids.take(count).for_each(|&id| visit(id));
            }
            number += count;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Db;

    #[test]
    fn only_runs_that_are_wholly_before_the_start_are_skipped() {
        let (keys, name) = (NewKeys::default(), |number: u32| number.to_be_bytes());
        let visited_from = |number| {
            let mut visited = Vec::new();
            keys.for_each(Key::new(Db::default(), &name(number)), |id| visited.push(id.0));
            visited
        };
        (0..3000).for_each(|id| keys.push(Key::new(Db::default(), &name(id)), KeyId(id)));
        keys.forget_before(1030);
        assert_eq!(visited_from(2047), Vec::from_iter(1030..3000));
        assert_eq!(visited_from(2048), Vec::from_iter(2048..3000));
        assert_eq!(visited_from(3000), [0u32; 0]);

        keys.forget_before(3000);
        keys.push(Key::new(Db::default(), &name(5000)), KeyId(7));
        assert_eq!(visited_from(4000), [7]);
    }
}
