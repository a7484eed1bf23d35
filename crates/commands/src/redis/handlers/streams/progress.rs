//! Works out how far a consumer group has come in its stream, for `entries-read` and `lag`.
//!
//! Both are counts of entries, including those that are gone. They cannot be known while `XDEL` has
//! left a gap in the part of the stream that they would have to count.

use asofkv_store::Collection;

use crate::eval::stream_state::{Group, Totals};
use crate::value::stream_entry::Id;

pub struct Progress {
    totals: Totals,
    len: u64,
    first: Id,
    last: Id,
}

impl Progress {
    pub fn new(stream: &Collection, totals: Totals) -> Self {
        let (first, last) = (Id::first_of(stream), Id::last_of(stream));
        Self { totals, len: stream.len() as u64, first, last }
    }

    /// Whether there may be a deleted entry at or after `id`.
    fn has_gap_from(&self, id: Id) -> bool {
        let deleted = self.totals.max_deleted;
        self.len > 0 && deleted != Id(0) && id <= deleted
    }

    /// How many entries the stream had had up to an id, if that follows from its totals alone.
    fn entries_through(&self, id: Id) -> Option<u64> {
        let added = self.totals.entries_added;
        match () {
            () if added == 0 || (self.len == 0 && id <= self.last) => Some(added),
            () if id != Id(0) && id < self.totals.max_deleted => None,
            () if id == self.last => Some(added),
            () if id > self.first || self.has_gap_from(self.first) => None,
            () => Some(added - self.len + u64::from(id == self.first)),
        }
    }

    /// Moves a group on to the next entry.
    pub fn advance(&self, group: &mut Group, id: Id) {
        let is_countable =
            group.last_delivered >= self.first && !self.has_gap_from(group.last_delivered);
        group.entries_read = match group.entries_read.filter(|_| is_countable) {
            Some(read) => Some(read.saturating_add(1)),
            None => self.entries_through(id),
        };
        group.last_delivered = id;
    }

    /// How many entries the group has yet to be given.
    pub fn lag(&self, group: Group) -> Option<i64> {
        let counted = group.entries_read.filter(|_| !self.has_gap_from(group.last_delivered));
        let read = match self.totals.entries_added {
            0 => 0,
            _ => counted.or_else(|| self.entries_through(group.last_delivered))?,
        };
        Some(self.totals.entries_added.wrapping_sub(read) as i64)
    }
}
