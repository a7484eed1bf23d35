//! Adds the changed members of collections to a RocksDB batch.
//!
//! A member's newest value goes to [`Table::Members`], and the values that it replaces go to the
//! member's chain in the history.

use std::collections::BTreeMap;

use crate::disk::{Batch, Generation, Table};
use crate::memory::{CollectionVersion, Slot};
use crate::model::{ChainId, Key, Member, MemberChange, Result, Timestamp};

/// When a generation of up to this size ends, its members move to the history in the same batch. A
/// larger one is left to [`move_ended_generation`](super::move_ended_generation).
const SMALL_BYTES: usize = 64 << 10;

/// What one batch does to one member.
#[derive(Default)]
struct ChangedMember<'a> {
    /// The last change, with its timestamp, unless that is a removal.
    newest: Option<(Timestamp, MemberChange<'a>)>,
    /// The values that have been replaced or removed, each with the time at which it ended.
    past: Vec<(Member, Timestamp)>,
}

/// What one batch does to the members of one generation.
struct Changes<'a> {
    generation: Generation<'a>,
    /// The changed members, by id.
    members: BTreeMap<Vec<u8>, ChangedMember<'a>>,
    /// The disk already has the members that were written up to this time.
    stored_through: Timestamp,
}

/// Puts the member changes of a key's versions that are later than `stored_through`. `slots` must
/// start with the head that the disk has, if there is one.
pub fn put_members(
    batch: &mut Batch<'_>,
    key: Key<'_>,
    slots: &[Slot],
    stored_through: Timestamp,
) -> Result<()> {
    let mut rest = slots;
    for same in slots.chunk_by(|one, next| one.generation() == next.generation()) {
        rest = &rest[same.len()..];
        let Some(mut changes) = Changes::of(key, &same[0], stored_through) else { continue };
        let mut before = None;
        for slot in same {
            if slot.timestamp > stored_through {
                changes.add_version(before, slot)?;
            }
            before = slot.collection().map(|collection| &**collection);
        }
        changes.put(batch, &same[same.len() - 1], rest.first().map(|next| next.timestamp))?;
    }
    Ok(())
}

/// Ends the generation of a collection that has expired and is being retired from RAM.
pub fn end_members(batch: &mut Batch<'_>, key: Key<'_>, head: &Slot) -> Result<()> {
    let changes = Changes::of(key, head, head.timestamp);
    changes.map_or(Ok(()), |changes| changes.put(batch, head, Some(Timestamp::NEVER)))
}

impl<'a> Changes<'a> {
    fn of(key: Key<'a>, slot: &Slot, stored_through: Timestamp) -> Option<Self> {
        let generation = Generation { key, began: slot.generation()? };
        Some(Self { generation, members: BTreeMap::new(), stored_through })
    }

    /// Records a version's changes, and the values that they replace. `before` is the version
    /// before it.
    fn add_version(&mut self, before: Option<&CollectionVersion>, slot: &'a Slot) -> Result<()> {
        let Some(header) = slot.collection_header()? else { return Ok(()) };
        for change in header.changes() {
            let id = self.generation.member_id(header.kind, change.name);
            let ChangedMember { newest, past } = self.members.entry(id).or_default();
            *newest = (!change.is_removal).then_some((slot.timestamp, change));
            // A version may remove a member and write it again, but the old value ends only once.
            let is_noted = past.last().is_some_and(|(_, end)| *end == slot.timestamp);
            if !is_noted
                && let Some(old) = before.and_then(|it| it.member_before_change(change.name))
            {
                past.push((old, slot.timestamp));
            }
        }
        Ok(())
    }

    /// Puts the changes. `last` is the generation's last version in this batch. If another version
    /// ends the generation, `successor` is its timestamp.
    fn put(
        mut self,
        batch: &mut Batch<'_>,
        last: &Slot,
        successor: Option<Timestamp>,
    ) -> Result<()> {
        if let Some(successor) = successor {
            self.end_generation(batch, last, last.version()?.valid_until(successor))?;
        }
        let (key, heads) = (self.generation.key, self.generation.member_keys());
        for (id, ChangedMember { newest, past }) in &self.members {
            match (*newest, past.first()) {
                (Some((since, MemberChange { name, place, value, .. })), _) => {
                    let newest = Member::written(since, name, place, value);
                    batch.put(Table::Members, &heads.key(id), newest.as_bytes());
                }
                (None, Some((stored, _))) if stored.since() <= self.stored_through => {
                    batch.delete_member(&heads.key(id), stored);
                }
                (None, _) => {}
            }
            batch.put_past_members(ChainId { key, member: id }, past);
        }
        Ok(())
    }

    /// Ends all the members of a small generation at `end`, and indexes a large one for later.
    fn end_generation(&mut self, batch: &mut Batch<'_>, last: &Slot, end: Timestamp) -> Result<()> {
        let Generation { key, began } = self.generation;
        // `last` is in RAM, and so is any later version that its members depend on.
        let members = last.collection().map(|it| it.members(|| Ok(()))).transpose()?.flatten();
        let small =
            members.filter(|it| it.member_bytes() + it.len() * key.name.len() <= SMALL_BYTES);
        let Some(members) = small else {
            batch.index_ended_generation(key, began, end);
            return Ok(());
        };
        for member in members.iter() {
            let id = self.generation.member_id(members.kind(), member.name());
            let ChangedMember { newest, past } = self.members.entry(id).or_default();
            *newest = None;
            past.push((member.clone(), end));
        }
        Ok(())
    }
}
