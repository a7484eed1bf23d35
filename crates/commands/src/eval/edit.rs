//! An edit of a collection: it tracks the changed members, and encodes them as a new version.

use std::ops::{Deref, Range};

use ahash::HashSet;
use asofkv_store::{Collection, CollectionHeader, Deadline, Kind, Member, MemberChange, Timestamp};

/// The estimated cost of a changed member, besides its own bytes and its key's name.
const CHANGE_BYTES: usize = 8;
/// With more changes than this, it may be cheaper to write all the remaining members instead.
const MANY_CHANGES: usize = 1024;

/// A private copy of a collection. A command edits this copy, so a command that fails halfway has
/// changed nothing.
pub struct Edit {
    members: Collection,
    pub deadline: Option<Deadline>,
    /// The time at which the collection was created. It is `None` if this edit creates or replaces
    /// the collection.
    generation: Option<Timestamp>,
    /// The changed members. With `true`, the member is the old one from before the change; with
    /// `false`, it is a new one.
    touched: Vec<(Member, bool)>,
    touched_bytes: usize,
    has_new_counters: bool,
    /// Whether the edit only stores a string in another form.
    keeps_value: bool,
    pub(super) has_removed_expired_fields: bool,
}

impl Deref for Edit {
    type Target = Collection;

    fn deref(&self) -> &Collection {
        &self.members
    }
}

impl Edit {
    /// An edit that replaces whatever the key holds.
    pub fn replacing(members: Collection) -> Self {
        let (deadline, generation, touched) = Default::default();
        let mut edit = Self {
            members,
            deadline,
            generation,
            touched,
            touched_bytes: 0,
            has_new_counters: false,
            keeps_value: false,
            has_removed_expired_fields: false,
        };
        edit.note_earliest_deadline();
        edit
    }

    /// Keeps a hash's second counter equal to the earliest deadline of its fields.
    fn note_earliest_deadline(&mut self) {
        if self.kind() == Kind::Hash {
            let earliest = self.by_deadline().next().and_then(Member::deadline);
            self.members.counters[1] = earliest.map_or(0, |it| it.unix_ms() as u64);
        }
    }

    pub fn continuing(members: Collection, generation: Timestamp) -> Self {
        Self { generation: Some(generation), ..Self::replacing(members) }
    }

    pub fn until(self, deadline: Option<Deadline>) -> Self {
        Self { deadline, ..self }
    }

    /// Marks an edit whose members are the chunks of the value that the key already has.
    pub fn of_the_same_value(self) -> Self {
        Self { keeps_value: true, ..self }
    }

    /// Whether the edit starts a new collection.
    pub fn is_new(&self) -> bool {
        self.generation.is_none()
    }

    /// Adds or replaces a member. Returns whether the member is new.
    pub fn put(&mut self, member: Member) -> bool {
        let replaced = self.members.insert(member.clone());
        let is_new = replaced.is_none();
        self.touched_bytes += member.bytes();
        self.touched.push((replaced.unwrap_or(member), !is_new));
        self.note_earliest_deadline();
        is_new
    }

    /// Like [`Edit::put`], for a field of a hash. A field without a deadline records the order in
    /// which such fields were first added.
    pub fn put_field(&mut self, name: &[u8], value: &[u8], deadline: Option<Deadline>) -> bool {
        if let Some(deadline) = deadline {
            return self.put(Member::with_deadline(name, deadline, value));
        }
        let old_place = self.get(name).filter(|old| old.deadline().is_none()).map(Member::place);
        let place = old_place.unwrap_or(self.counters[0]);
        self.members.counters[0] += u64::from(old_place.is_none());
        self.put(Member::new(name, place, value))
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<Member> {
        let removed = self.members.remove(name)?;
        self.touched_bytes += removed.bytes();
        self.touched.push((removed.clone(), true));
        self.note_earliest_deadline();
        Some(removed)
    }

    /// Removes the members of these ranks, and returns them in ascending or descending order.
    pub fn remove_range(&mut self, ranks: Range<usize>, is_reversed: bool) -> Vec<Member> {
        let removed: Vec<_> = self.range(ranks, is_reversed).cloned().collect();
        removed.iter().for_each(|member| _ = self.remove(member.name()));
        removed
    }

    pub fn pop(&mut self, count: usize, from_the_top: bool) -> Vec<Member> {
        let ranks =
            if from_the_top { self.len().saturating_sub(count)..self.len() } else { 0..count };
        self.remove_range(ranks, from_the_top)
    }

    pub fn set_counters(&mut self, counters: [u64; 2]) {
        (self.members.counters, self.has_new_counters) = (counters, true);
        self.note_earliest_deadline();
    }

    /// Roughly how many changes the new version will list.
    pub fn count_changes(&self) -> usize {
        if self.is_new() { self.len() } else { self.touched.len() }
    }

    /// Whether the edit does more than set the deadline.
    pub fn writes_members(&self) -> bool {
        (self.is_new() && !self.keeps_value) || !self.touched.is_empty() || self.has_new_counters
    }

    /// Merges in the request's earlier edit of the same key, from whose members this edit started.
    pub fn follow(&mut self, earlier: Option<Self>) {
        if let Some(mut earlier) = earlier.filter(|_| !self.is_new()) {
            self.keeps_value = earlier.keeps_value && !self.writes_members();
            earlier.touched.append(&mut self.touched);
            (self.generation, self.touched) = (earlier.generation, earlier.touched);
            self.touched_bytes += earlier.touched_bytes;
            self.has_new_counters |= earlier.has_new_counters;
        }
        if self.is_new() || self.touched.len() > MANY_CHANGES.max(2 * self.len()) {
            (self.generation, self.touched, self.touched_bytes) = Default::default();
        }
    }

    /// Estimates the bytes that the edit will write. On disk, each member is stored with its key's
    /// name.
    pub fn bytes(&self, key_bytes: usize) -> usize {
        let (bytes, members) = match self.generation {
            Some(_) => (self.touched_bytes, self.touched.len()),
            None => (self.member_bytes(), self.len()),
        };
        bytes + members * (CHANGE_BYTES + key_bytes)
    }

    /// Encodes the new version's value without its list of changes. That list is computed only
    /// once, when the request ends.
    pub fn summary(&self, time: Timestamp) -> Vec<u8> {
        CollectionHeader::encode(time, self.generation.unwrap_or(time), self, [])
    }

    /// Encodes the new version's value. Also returns whether it has any changes.
    pub fn value(&self, time: Timestamp) -> (Vec<u8>, bool) {
        let Some(generation) = self.generation else {
            let mut members: Vec<_> = self.iter().collect();
            if self.kind() == Kind::Hash {
                members.sort_unstable_by_key(|member| member.place());
            }
            let changes = members.into_iter().enumerate().map(|(at, new)| self.written(new, || at));
            return (CollectionHeader::encode(time, time, self, changes), !self.keeps_value);
        };
        let (mut seen, mut has_changes) = (HashSet::default(), self.has_new_counters);
        let first_touches = self.touched.iter().filter(|(member, _)| seen.insert(member.name()));
        let changes = first_touches.flat_map(|(old, was_there)| {
            let new = self.get(old.name()).map(|new| self.written(new, || self.rank(new)));
            let has_left = *was_there && (new.is_none() || self.kind() == Kind::List);
            has_left.then(|| self.removed(old)).into_iter().chain(new)
        });
        let value = CollectionHeader::encode(
            time,
            generation,
            self,
            changes.inspect(|_| has_changes = true),
        );
        (value, has_changes)
    }

    /// The names of a list's elements mean nothing to a user. So a list's history records the index
    /// of each new element, and the value of each removed one.
    fn written<'a>(&self, new: &'a Member, rank: impl Fn() -> usize) -> MemberChange<'a> {
        let place = if self.kind() == Kind::List { rank() as u64 } else { new.place() };
        MemberChange { place, ..new.into() }
    }

    fn removed<'a>(&self, old: &'a Member) -> MemberChange<'a> {
        let value = if self.kind() == Kind::List { old.value() } else { b"" };
        MemberChange { is_removal: true, name: old.name(), place: 0, value }
    }
}
