//! Collections: hashes, lists, sets, sorted sets and streams. To the store, each is an ordered set
//! of named members.
//!
//! A version of a collection holds a [`CollectionHeader`], which lists only the members that
//! changed. A version in RAM can also produce the whole [`Collection`]. On disk, each member has a
//! chain of its own.

pub mod chunks;
mod header;
mod member;
mod tree;

use std::ops::Range;

pub use self::header::{CollectionHeader, MemberChange};
pub use self::member::Member;
pub use self::tree::Members;
use self::tree::{NODE_BYTES, Tree};
use crate::model::{Error, Kind, Result, ScanPosition, Timestamp};

/// The size of a member's reference counts, plus the allocator's rounding.
const MEMBER_OVERHEAD_BYTES: usize = 24;

/// All the members of a collection, in a persistent tree. Cloning is cheap, and changing the
/// original does not affect a clone.
///
/// A member's *rank* is its index in the collection's order. Lists and streams are ordered by name.
/// Sorted sets are ordered by the first eight bytes of the value, and then by name. Hashes and sets
/// are in scan order.
#[derive(Clone)]
pub struct Collection {
    kind: Kind,
    by_name: Tree,
    /// The members of a sorted set by their scores, or the fields of a hash by their deadlines.
    by_score: Tree,
    member_bytes: usize,
    /// Two numbers for the caller's use, which are stored in each collection header.
    pub counters: [u64; 2],
}

impl Kind {
    /// Returns a member's *order*: the number that it is sorted by. The bytes of the name break
    /// ties.
    pub(crate) fn order_of(self, name: &[u8]) -> u64 {
        if self.is_sequence() { leading_number(name) } else { ScanPosition::of(name).0 }
    }

    pub(crate) fn is_sequence(self) -> bool {
        matches!(self, Self::List | Self::Stream | Self::String)
    }
}

fn leading_number(bytes: &[u8]) -> u64 {
    bytes.first_chunk().copied().map_or(0, u64::from_be_bytes)
}

impl Collection {
    pub fn new(kind: Kind) -> Self {
        Self {
            kind,
            by_name: Tree::default(),
            by_score: Tree::default(),
            member_bytes: 0,
            counters: [0; 2],
        }
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns the sum of [`Member::bytes`] over all members.
    pub fn member_bytes(&self) -> usize {
        self.member_bytes
    }

    pub fn get(&self, name: &[u8]) -> Option<&Member> {
        self.by_name.get(self.kind.order_of(name), name)
    }

    /// Inserts a member, and returns the one that it replaces.
    pub fn insert(&mut self, member: Member) -> Option<Member> {
        let replaced = self.by_name.insert(self.kind.order_of(member.name()), member.clone());
        if let Some(replaced) = &replaced {
            self.forget(replaced);
        }
        self.member_bytes += member.bytes();
        if let Some(score) = self.score_of(&member) {
            self.by_score.insert(score, member);
        }
        replaced
    }

    /// Returns a member's order in the second tree, if it belongs there.
    fn score_of(&self, member: &Member) -> Option<u64> {
        match self.kind {
            Kind::SortedSet => Some(leading_number(member.value())),
            Kind::Hash => member.deadline().map(|deadline| deadline.unix_ms() as u64),
            _ => None,
        }
    }

    /// Iterates over the fields of a hash that have a deadline, earliest first.
    pub fn by_deadline(&self) -> Members<'_> {
        self.by_score.range(0..if self.kind == Kind::Hash { usize::MAX } else { 0 }, false)
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<Member> {
        self.by_name.remove(self.kind.order_of(name), name).inspect(|removed| self.forget(removed))
    }

    fn forget(&mut self, member: &Member) {
        self.member_bytes -= member.bytes();
        if let Some(score) = self.score_of(member) {
            self.by_score.remove(score, member.name());
        }
    }

    fn ranked(&self) -> &Tree {
        if self.kind == Kind::SortedSet { &self.by_score } else { &self.by_name }
    }

    pub fn iter(&self) -> Members<'_> {
        self.range(0..self.len(), false)
    }

    /// Iterates over the members with these ranks, in ascending or descending order.
    pub fn range(&self, ranks: Range<usize>, is_reversed: bool) -> Members<'_> {
        self.ranked().range(ranks, is_reversed)
    }

    pub fn at(&self, rank: usize) -> Option<&Member> {
        self.ranked().at(rank)
    }

    /// Returns the rank of a member of this collection.
    pub fn rank(&self, member: &Member) -> usize {
        let name = member.name();
        let order = match self.kind {
            Kind::SortedSet => leading_number(member.value()),
            kind => kind.order_of(name),
        };
        self.ranked()
            .partition_point(|at, other| at < order || (at == order && other.name() < name))
    }

    /// Returns the rank of the first member for which `is_before` is false.
    pub fn partition_point(&self, is_before: impl Fn(&Member) -> bool) -> usize {
        self.ranked().partition_point(|_, member| is_before(member))
    }

    /// Returns about `limit` members of a hash, set or sorted set, starting at `from`, and the
    /// position of the next page.
    pub fn scan(&self, from: ScanPosition, limit: usize) -> (Members<'_>, Option<ScanPosition>) {
        let rank_of = |position: u64| self.by_name.partition_point(|order, _| order < position);
        let start = rank_of(from.0);
        let mut beyond = self.by_name.range(start.saturating_add(limit)..self.len(), false);
        let next = beyond.next().map(|member| self.kind.order_of(member.name()));
        // A cursor cannot point between members that share a position, so a page includes all of
        // them.
        let next = next.map(|next| if rank_of(next) == start { next + 1 } else { next });
        (self.by_name.range(start..next.map_or(self.len(), rank_of), false), next.map(ScanPosition))
    }

    /// Returns the orders of the first and last members of a list or stream, or else the full
    /// range.
    fn span(&self) -> [u64; 2] {
        if !self.kind.is_sequence() {
            return [0, u64::MAX];
        }
        let order = |rank| self.at(rank).map_or(0, |member| leading_number(member.name()));
        [0, self.len().saturating_sub(1)].map(order)
    }

    /// Applies a version's changes, and passes each earlier member that they replace or remove to
    /// `replaced`. Returns roughly how much memory the result would not share with a clone made
    /// beforehand.
    pub(crate) fn apply(
        &mut self,
        timestamp: Timestamp,
        header: &CollectionHeader<'_>,
        mut replaced: impl FnMut(Member),
    ) -> Result<usize> {
        let mut changes = 0;
        let mut new_bytes = 0;
        let old_len = self.len();
        for change in header.checked_changes() {
            let change = change?;
            let old = match header.member_after(timestamp, change) {
                None => self.remove(change.name),
                Some(member) => {
                    new_bytes += member.bytes() + self.overhead_per_member();
                    self.insert(member)
                }
            };
            old.filter(|old| old.since() < timestamp).into_iter().for_each(&mut replaced);
            changes += 1;
        }
        self.counters = header.counters;
        if self.len() != header.size {
            return Err(Error::Damaged("a collection's changes do not add up to its size"));
        }
        let copied_nodes = old_len.min(changes * (old_len.max(1).ilog2() as usize + 1));
        Ok(new_bytes + copied_nodes * self.node_bytes())
    }

    /// Reverses [`Collection::apply`], given the members that it replaced and the earlier counters.
    pub(crate) fn undo(
        &mut self,
        header: &CollectionHeader<'_>,
        replaced: &[Member],
        counters: [u64; 2],
    ) {
        header.changes().for_each(|change| _ = self.remove(change.name));
        replaced.iter().for_each(|old| _ = self.insert(old.clone()));
        self.counters = counters;
    }

    /// Returns the memory that the collection takes if it shares nothing.
    pub fn ram_bytes(&self) -> usize {
        let deadlines = if self.kind == Kind::Hash { self.by_score.len() } else { 0 };
        self.member_bytes + self.len() * self.overhead_per_member() + deadlines * NODE_BYTES
    }

    fn overhead_per_member(&self) -> usize {
        MEMBER_OVERHEAD_BYTES + self.node_bytes()
    }

    fn node_bytes(&self) -> usize {
        if self.kind == Kind::SortedSet { 2 * NODE_BYTES } else { NODE_BYTES }
    }
}

impl std::fmt::Debug for Collection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} of {}", self.kind.name(), self.len())
    }
}
