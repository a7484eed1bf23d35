//! The keys that may not yet be in the disk's index of names.
//!
//! Scans by prefix merge the two, so RAM needs no index of all its keys by name. The list is not
//! sorted, because keys are added far more often than it is read.

use std::collections::VecDeque;

use parking_lot::Mutex;

use super::key_id::KeyId;

/// How many keys a reader visits before it lets the applier add more.
const KEYS_PER_LOCK: usize = 1024;

/// The keys that have come into RAM since the last write-behind batch that was written. They are
/// numbered in that order.
#[derive(Default)]
pub struct NewKeys(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    first_number: usize,
    ids: VecDeque<KeyId>,
}

impl NewKeys {
    pub fn push(&self, id: KeyId) {
        self.0.lock().ids.push_back(id);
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
        queue.ids.drain(..count);
        queue.first_number += count;
        queue.ids.shrink_to(count);
    }

    /// Visits the keys that are in the list now, except perhaps those that are forgotten meanwhile.
    /// A key stays resident while it is being visited.
    pub fn for_each(&self, mut visit: impl FnMut(KeyId)) {
        let (mut number, end) = (0, self.next_number());
        while number < end {
            let queue = self.0.lock();
            number = number.max(queue.first_number);
            let ids = queue.ids.range(number - queue.first_number..);
            let count = end.saturating_sub(number).min(KEYS_PER_LOCK);
            ids.take(count).for_each(|&id| visit(id));
            number += count;
        }
    }
}
