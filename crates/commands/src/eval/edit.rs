//! An edit of a collection: it tracks the changed members, and encodes them as a new version.

use std::ops::{Deref, Range};

use ahash::HashSet;
use asofkv_store::{Collection, CollectionHeader, Deadline, Kind, Member, MemberChange, Timestamp};
use asofkv_store::{Method, Salt};

/// The estimated cost of a changed member, besides its own bytes and its key's name.
const CHANGE_BYTES: usize = 8;
/// With more changes than this, it may be cheaper to write all the remaining members instead.
const MANY_CHANGES: usize = 1024;
/// A new collection needs its touches only to mark increments, so it keeps no more than this.
const NEW_TOUCHED_BYTES: usize = 1 << 20;

/// A private copy of a collection. A command edits this copy, so a command that fails halfway has
/// changed nothing.
pub struct Edit {
    members: Collection,
    pub deadline: Option<Deadline>,
    /// The time at which the collection was created. It is `None` if this edit creates or replaces
    /// the collection.
    generation: Option<Timestamp>,
    /// The salt of that generation.
    pub(super) salt: Option<Salt>,
    /// How the result follows from what the key held.
    pub method: Method,
    touched: Vec<Touch>,
    /// Whether `touched` was cleared to save memory, so that no increment is known to be pure.
    has_forgotten_touches: bool,
    touched_bytes: usize,
    has_new_counters: bool,
    /// Whether the edit only stores a string in another form.
    keeps_value: bool,
    pub(super) has_removed_expired_fields: bool,
}

/// One change to a member.
struct Touch {
    /// The member from before the change if there was one, and otherwise the new one.
    member: Member,
    was_there: bool,
    is_increment: bool,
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
            salt: None,
            method: Method::Replace,
            touched,
            has_forgotten_touches: false,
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

    /// An edit that adds members to a key that is not alive.
    pub fn creating(kind: Kind) -> Self {
        Self { method: Method::Edit, ..Self::replacing(Collection::new(kind)) }
    }

    pub fn continuing(members: Collection, generation: Timestamp, salt: Option<Salt>) -> Self {
        Self {
            generation: Some(generation),
            salt,
            method: Method::Edit,
            ..Self::replacing(members)
        }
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
        let member = replaced.unwrap_or(member);
        self.touched.push(Touch { member, was_there: !is_new, is_increment: false });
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

    /// Records that the last member that was put is the sum of its old value and another number.
    pub fn mark_as_increment(&mut self) {
        self.touched.last_mut().into_iter().for_each(|touch| touch.is_increment = true);
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<Member> {
        let removed = self.members.remove(name)?;
        self.touched_bytes += removed.bytes();
        self.touched.push(Touch { member: removed.clone(), was_there: true, is_increment: false });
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
            self.has_forgotten_touches = earlier.has_forgotten_touches;
        }
        // The limit on a request's size counts the touches only of a collection that is not new.
        let is_too_much = match self.is_new() {
            true => self.touched.len() > MANY_CHANGES || self.touched_bytes > NEW_TOUCHED_BYTES,
            false => self.touched.len() > MANY_CHANGES.max(2 * self.len()),
        };
        if is_too_much {
            (self.generation, self.touched, self.touched_bytes) = Default::default();
            self.has_forgotten_touches = true;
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
    pub fn value(&self, time: Timestamp, marks_increments: bool) -> (Vec<u8>, bool) {
        let incremented =
            if marks_increments { self.only_incremented() } else { Default::default() };
        let marked = |change| {
            let MemberChange { name, .. } = change;
            (change, !incremented.is_empty() && incremented.contains(name))
        };
        let Some(generation) = self.generation else {
            let mut members: Vec<_> = self.iter().collect();
            if self.kind() == Kind::Hash {
                members.sort_unstable_by_key(|member| member.place());
            }
            let changes = members.into_iter().enumerate().map(|(at, new)| self.written(new, || at));
            let value =
                CollectionHeader::encode_with_increments(time, time, self, changes.map(marked));
            return (value, !self.keeps_value);
        };
        let (mut seen, mut has_changes) = (HashSet::default(), self.has_new_counters);
        let first_touches = self.touched.iter().filter(|touch| seen.insert(touch.member.name()));
        let changes = first_touches.flat_map(|Touch { member: old, was_there, .. }| {
            let new = self.get(old.name()).map(|new| self.written(new, || self.rank(new)));
            let has_left = *was_there && (new.is_none() || self.kind() == Kind::List);
            has_left.then(|| self.removed(old)).into_iter().chain(new)
        });
        let changes = changes.inspect(|_| has_changes = true).map(marked);
        (CollectionHeader::encode_with_increments(time, generation, self, changes), has_changes)
    }

    /// The names of the members that the request has changed by increments alone.
    fn only_incremented(&self) -> HashSet<&[u8]> {
        let names = |is_increment| {
            let touches = self.touched.iter().filter(move |it| it.is_increment == is_increment);
            touches.map(|touch| touch.member.name())
        };
        let mut pure = HashSet::from_iter(names(true).filter(|_| !self.has_forgotten_touches));
        if !pure.is_empty() {
            names(false).for_each(|name| _ = pure.remove(name));
        }
        pure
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
