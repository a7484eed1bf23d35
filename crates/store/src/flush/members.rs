//! Writes the changed members of collections.
//!
//! A member's newest value goes to [`Table::Members`], and the values that it replaces go to the
//! member's chain in the history.

use std::ops::ControlFlow::{Break, Continue};

use super::chunks::Sink;
use crate::disk::{Batch, Disk, Generation, MemberIds, MemberKeys, Table};
use crate::memory::Slot;
use crate::model::{ChainId, CollectionHeader, Key, Kind, Member, MemberChange, Result, Timestamp};

/// When a generation of up to this size ends, its members move to the history in the same batch. A
/// larger one is left to [`move_ended_generation`](super::move_ended_generation).
const SMALL_BYTES: usize = 64 << 10;
const SMALL_MEMBERS: usize = 4096;

/// Writes the members of one key.
#[derive(Clone, Copy)]
pub(super) struct MemberWriter<'a> {
    pub disk: &'a Disk,
    pub key: Key<'a>,
    /// The disk already has the members that were written up to this time.
    pub stored_through: Timestamp,
}

/// What one batch does to the members of one generation.
struct GenerationWriter<'a> {
    disk: &'a Disk,
    generation: Generation<'a>,
    kind: Kind,
    ids: MemberIds,
    member_keys: MemberKeys,
    /// The generation's versions, beginning with the head that the disk has if that is one of them.
    versions: Vec<(&'a Slot, CollectionHeader<'a>)>,
    stored_through: Timestamp,
}

/// Where a change is in the headers of a [`GenerationWriter`]. It is small, because one version can
/// have millions of changes.
#[derive(Clone, Copy)]
struct ChangePlace {
    order: u64,
    version: u32,
    offset: u32,
}

impl MemberWriter<'_> {
    /// Puts the member changes of the versions that are later than `stored_through`. `slots` must
    /// start with the head that the disk has, if there is one.
    pub fn put<'b>(self, sink: &mut impl Sink<'b>, slots: &[&Slot]) -> Result<()> {
        let mut rest = slots;
        for same in slots.chunk_by(|one, next| one.generation() == next.generation()) {
            rest = &rest[same.len()..];
            self.put_generation(sink, same, rest.first().map(|next| next.timestamp))?;
        }
        Ok(())
    }

    /// Puts the changes of consecutive versions of one generation. If a later version ends the
    /// generation, or if the key is being retired, `successor` says when.
    pub fn put_generation<'b>(
        self,
        sink: &mut impl Sink<'b>,
        slots: &[&Slot],
        successor: Option<Timestamp>,
    ) -> Result<()> {
        let Some(began) = slots[0].generation() else { return Ok(()) };
        let mut versions = Vec::with_capacity(slots.len());
        for &slot in slots {
            versions.extend(slot.members_header()?.map(|header| (slot, header)));
        }
        let generation = Generation { key: self.key, began };
        let (kind, member_keys) = (versions[0].1.kind, generation.member_keys());
        let (Self { disk, stored_through, .. }, ids) = (self, MemberIds::of(&versions[0].1));
        GenerationWriter { disk, generation, kind, ids, member_keys, versions, stored_through }
            .put(sink, successor)
    }
}

impl<'a> GenerationWriter<'a> {
    fn put<'b>(&self, sink: &mut impl Sink<'b>, successor: Option<Timestamp>) -> Result<()> {
        let places = self.sorted_changes();
        let mut end = None;
        if let Some(successor) = successor {
            let ends_at = self.last().version()?.valid_until(successor);
            if let Some(unchanged) = self.unchanged_members_if_few(&places)? {
                end = Some(ends_at);
                for member in unchanged {
                    sink.add(|batch| self.put_member(batch, Some(member), &[], end))?;
                }
            } else {
                let Generation { key, began } = self.generation;
                sink.add(|batch| {
                    batch.index_ended_generation(key, began, ends_at);
                    Ok(())
                })?;
            }
        }
        for changes in places.chunk_by(|one, next| self.compare(one, next).is_eq()) {
            sink.add(|batch| self.put_member(batch, self.stored_value(changes[0])?, changes, end))?;
        }
        Ok(())
    }

    fn last(&self) -> &'a Slot {
        self.versions[self.versions.len() - 1].0
    }

    fn change(&self, place: &ChangePlace) -> MemberChange<'a> {
        self.versions[place.version as usize].1.change_at(place.offset as usize)
    }

    fn compare(&self, one: &ChangePlace, other: &ChangePlace) -> std::cmp::Ordering {
        let by_name = || self.change(one).name.cmp(self.change(other).name);
        one.order.cmp(&other.order).then_with(by_name)
    }

    /// Returns the unwritten changes, sorted by member and then by time.
    fn sorted_changes(&self) -> Vec<ChangePlace> {
        let mut places = Vec::new();
        for (version, (slot, header)) in (0..).zip(&self.versions) {
            if slot.timestamp > self.stored_through {
                places.extend(header.changes_with_offsets().map(|(offset, change)| {
                    let order = self.ids.order(change.name);
                    ChangePlace { order, version, offset: offset as u32 }
                }));
            }
        }
        let age = |place: &ChangePlace| (place.version, place.offset);
        places.sort_unstable_by(|one, other| {
            self.compare(one, other).then(age(one).cmp(&age(other)))
        });
        places
    }

    /// Returns the value that the disk has for a member, given the batch's first change to it.
    fn stored_value(&self, first: ChangePlace) -> Result<Option<Member>> {
        let Some(before) = (first.version as usize).checked_sub(1) else { return Ok(None) };
        let name = self.change(&first).name;
        match self.versions[before].0.collection().and_then(|it| it.member_before_change(name)) {
            Some(in_ram) => Ok(in_ram),
            None if self.generation.began > self.stored_through => Ok(None),
            None => self.disk.member_head(self.generation, &self.ids.id(name)),
        }
    }

    /// Returns the stored members that none of the sorted `changes` touches, unless the generation
    /// is large.
    fn unchanged_members_if_few(&self, changes: &[ChangePlace]) -> Result<Option<Vec<Member>>> {
        let (last, header) = self.versions[self.versions.len() - 1];
        if header.size > SMALL_MEMBERS {
            return Ok(None);
        }
        // Strings are replaced often, and a plain one would move in the same batch too.
        let max_bytes = if self.kind == Kind::String { usize::MAX } else { SMALL_BYTES };
        let (mut unchanged, mut bytes) = (Vec::new(), 0);
        let mut add = |member: Member| {
            bytes += member.bytes() + self.generation.key.name.len();
            unchanged.push(member);
            if bytes <= max_bytes { Continue(()) } else { Break(()) }
        };
        // The last version is in RAM, and so is any later one that its members depend on.
        if let Some(members) =
            last.collection().map(|it| it.members(|| Ok(()))).transpose()?.flatten()
        {
            let stored = members.iter().filter(|member| member.since() <= self.stored_through);
            _ = stored.cloned().try_for_each(add);
        } else if self.generation.began <= self.stored_through {
            let first_id = self.generation.began.0.to_be_bytes();
            self.disk.member_heads(self.generation, &first_id, |_, member| {
                let sought = (self.ids.order(member.name()), member.name());
                let change =
                    changes.binary_search_by(|it| (it.order, self.change(it).name).cmp(&sought));
                if change.is_ok() { Continue(()) } else { add(member) }
            })?;
        }
        Ok((bytes <= max_bytes).then_some(unchanged))
    }

    /// Puts one member, given its stored value and its changes. `end` ends its last value.
    fn put_member(
        &self,
        batch: &mut Batch<'_>,
        stored: Option<Member>,
        changes: &[ChangePlace],
        end: Option<Timestamp>,
    ) -> Result<()> {
        let changed_name = || changes.first().map(|first| self.change(first).name);
        let name = stored.as_ref().map(Member::name).or_else(changed_name).unwrap_or_default();
        let id = self.ids.id(name);
        let (mut newest, mut past) = (stored.clone(), Vec::new());
        for place in changes {
            let (slot, header) = &self.versions[place.version as usize];
            // A version may remove a member and write it again, but the old value ends only once.
            let old = newest.filter(|old| old.since() < slot.timestamp);
            past.extend(old.map(|old| (old, slot.timestamp)));
            newest = header.member_after(slot.timestamp, self.change(place));
        }
        if let Some(end) = end {
            past.extend(newest.take().map(|last| (last, end)));
        }
        match (newest, stored) {
            (Some(newest), _) => {
                batch.put(Table::Members, &self.member_keys.key(&id), newest.as_bytes());
            }
            (None, Some(stored)) => batch.delete_member(&self.member_keys.key(&id), &stored),
            (None, None) => {}
        }
        batch.put_past_members(ChainId { key: self.generation.key, member: &id }, &past);
        Ok(())
    }
}
