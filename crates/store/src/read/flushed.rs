//! Lists the deletions for which one entry in the index of changes stands: those of a flush.
//!
//! They are derived from the keys' own versions, in the order of their names. That takes a read for
//! each key, so the store remembers where recent listings stopped.

use std::collections::{BTreeSet, VecDeque};
use std::ops::ControlFlow::{self, Break, Continue};

use parking_lot::Mutex;

use super::changes::{Event, Keys};
use super::view::View;
use crate::memory::Expiry;
use crate::model::{Db, Error, Key, OwnedKey, Result, Timestamp};

const REMEMBERED_STOPS: usize = 256;

/// Where listings have stopped, oldest first.
#[derive(Default)]
pub(crate) struct FlushListings(Mutex<VecDeque<Stop>>);

struct Stop {
    time: Timestamp,
    prefix: OwnedKey,
    /// How many keys come before `next`.
    listed: u64,
    next: OwnedKey,
}

impl FlushListings {
    /// Returns the furthest stop that has no more than `skip` keys before it.
    fn nearest(&self, time: Timestamp, prefix: Key<'_>, skip: u64) -> Option<(u64, OwnedKey)> {
        let stops = self.0.lock();
        let same = stops.iter().filter(|it| it.time == time && it.prefix.as_key() == prefix);
        let nearest = same.filter(|it| it.listed <= skip).max_by_key(|it| it.listed)?;
        Some((nearest.listed, nearest.next.clone()))
    }

    fn remember(&self, stop: Stop) {
        let mut stops = self.0.lock();
        if stops.len() == REMEMBERED_STOPS {
            stops.pop_front();
        }
        stops.push_back(stop);
    }
}

impl View<'_> {
    /// Returns whether the store may evict keys.
    pub(crate) fn may_evict(&self) -> bool {
        matches!(self.sources.applier.pause().expiry(), Expiry::OnDisk(_))
    }

    /// Returns the flushes that have an entry in the index of changes.
    pub(crate) fn flush_times(&self) -> Result<BTreeSet<(Db, Timestamp)>> {
        let mut flushes = BTreeSet::new();
        _ = self.changes(Timestamp::ZERO, |entry| {
            flushes
                .extend((!entry.chain.is_key_chain()).then_some((entry.chain.key.db, entry.time)));
            Ok(Continue(()))
        })?;
        Ok(flushes)
    }

    /// Visits the deletions of these keys by the flush at `time`. It leaves out the first `skip`,
    /// and takes as many from `skip` as it has left out.
    pub(super) fn flush_events(
        &self,
        (db, time): (Db, Timestamp),
        keys: Keys<'_>,
        skip: &mut u64,
        visit: &mut impl FnMut(Event<'_>) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        let (then, listings) = (self.rewind(time), self.sources.flush_listings);
        // The request that flushed may have written keys too. Those have entries of their own.
        let mut written = ahash::HashSet::default();
        _ = then.changes(time.previous(), |entry| {
            written.extend(entry.chain.is_key_chain().then(|| OwnedKey::from(entry.chain.key)));
            Ok(Continue(()))
        })?;

        let (Keys::Named(name) | Keys::Under(name)) = keys;
        let (prefix, is_prefix) = (Key::new(db, name), matches!(keys, Keys::Under(_)));
        let nearest = listings.nearest(time, prefix, *skip).filter(|_| is_prefix);
        let (mut listed, from) = nearest.unwrap_or((0, prefix.into()));
        *skip -= listed;
        let mut cursor = self.history_cursor()?;
        for key in self.all_names(prefix.into(), from)?.take(if is_prefix { usize::MAX } else { 1 })
        {
            let key = key?;
            let is_deleted = match then.unassembled_version(key.as_key(), &mut cursor) {
                Err(Error::Compacted(_)) => false,
                newest => newest?.is_some_and(|it| it.timestamp == time) && !written.contains(&key),
            };
            if !is_deleted || !keys.includes(key.as_key().name) {
                continue;
            } else if *skip > 0 {
                *skip -= 1;
            } else if visit(Event { time, key: key.as_key(), expired_after: None }).is_break() {
                listings.remember(Stop { time, prefix: prefix.into(), listed, next: key });
                return Ok(Break(()));
            }
            listed += 1;
        }
        Ok(Continue(()))
    }
}
