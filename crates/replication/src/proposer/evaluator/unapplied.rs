//! The writes that a request must see although the store does not have them yet.

use std::collections::VecDeque;

use asofkv_commands::Pending;
use asofkv_store::{Collection, Key, Version, Watermarks};

use crate::proposer::background::Background;
use crate::proposer::pending_entry::PendingEntry;

/// The effects that are not applied yet: those of the pending entry, on top of those in flight.
pub struct Unapplied<'a> {
    pub entry: &'a PendingEntry,
    pub in_flight: &'a VecDeque<PendingEntry>,
}

/// The same, with the locks of the background write.
pub struct WithLocks<'a>(pub &'a Unapplied<'a>, pub &'a Background);

impl Unapplied<'_> {
    fn newest_first(&self) -> impl Iterator<Item = &PendingEntry> {
        self.in_flight.iter().chain([self.entry]).rev()
    }
}

impl Pending for Unapplied<'_> {
    fn newest(&self, key: Key<'_>) -> Option<&Version<'static>> {
        self.newest_first().find_map(|entry| entry.newest(key))
    }

    fn members(&self, key: Key<'_>) -> Option<&Collection> {
        self.newest_first().find_map(|entry| entry.members(key))
    }

    fn is_empty(&self) -> bool {
        self.entry.is_empty() && self.in_flight.is_empty()
    }

    fn watermarks(&self) -> Option<&Watermarks> {
        self.newest_first().find_map(PendingEntry::watermarks)
    }
}

impl Pending for WithLocks<'_> {
    fn newest(&self, key: Key<'_>) -> Option<&Version<'static>> {
        self.0.newest(key)
    }

    fn members(&self, key: Key<'_>) -> Option<&Collection> {
        self.0.members(key)
    }

    fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn watermarks(&self) -> Option<&Watermarks> {
        self.0.watermarks()
    }

    fn is_locked(&self, key: Key<'_>) -> bool {
        self.1.is_locked(key)
    }
}
