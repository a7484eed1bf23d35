//! Adds the changed members of collections to a RocksDB batch.
//!
//! A member's newest value goes to [`Table::Members`], and the values that it replaces go to the
//! member's chain in the history.

use std::collections::BTreeMap;

use crate::disk::{Batch, Generation, Table};
use crate::memory::Slot;
use crate::model::{ChainId, Collection, Key, Member, Result, Timestamp};

/// When a generation of up to this size ends, its members move to the history in the same batch. A
/// larger one is left to [`move_ended_generation`](super::move_ended_generation).
const SMALL_BYTES: usize = 64 << 10;

/// The values of a member that have been replaced or removed, each with the time at which it ended.
type Past = Vec<(Member, Timestamp)>;

/// What one batch does to the members of one generation.
struct Changes<'a> {
    generation: Generation<'a>,
    /// The name and the past values of each changed member, by its id.
    members: BTreeMap<Vec<u8>, (&'a [u8], Past)>,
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
            before = slot.members();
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

    /// Records the values that a version replaces or removes. `before` is the collection before it.
    fn add_version(&mut self, before: Option<&Collection>, slot: &'a Slot) -> Result<()> {
        let Some(header) = slot.collection_header()? else { return Ok(()) };
        for change in header.changes() {
            let id = self.generation.member_id(header.kind, change.name);
            let (_, past) = self.members.entry(id).or_insert((change.name, Vec::new()));
            // A version may remove a member and write it again, but the old value ends only once.
            let is_noted = past.last().is_some_and(|(_, end)| *end == slot.timestamp);
            if !is_noted && let Some(old) = before.and_then(|before| before.get(change.name)) {
                past.push((old.clone(), slot.timestamp));
            }
        }
        Ok(())
    }

    /// Puts the changes. `last` is the generation's last version in this batch. If another version
    /// ends the generation, `successor` is its timestamp.
    fn put(
        mut self,
        batch: &mut Batch<'_>,
        last: &'a Slot,
        successor: Option<Timestamp>,
    ) -> Result<()> {
        let Generation { key, began } = self.generation;
        let mut remaining = last.members();
        if let Some(successor) = successor {
            let end = last.version()?.valid_until(successor);
            let bytes =
                |members: &Collection| members.member_bytes() + members.len() * key.name.len();
            match remaining.take_if(|members| bytes(members) <= SMALL_BYTES) {
                None => batch.index_ended_generation(key, began, end),
                Some(members) => members.iter().for_each(|member| {
                    let id = self.generation.member_id(members.kind(), member.name());
                    let (_, past) = self.members.entry(id).or_insert((member.name(), Vec::new()));
                    past.push((member.clone(), end));
                }),
            }
        }
        let heads = self.generation.member_keys();
        for (id, (name, past)) in &self.members {
            match (remaining.and_then(|members| members.get(name)), past.first()) {
                (Some(newest), _) => batch.put(Table::Members, &heads.key(id), newest.as_bytes()),
                (None, Some((stored, _))) if stored.since() <= self.stored_through => {
                    batch.delete_member(&heads.key(id), stored);
                }
                (None, _) => {}
            }
            batch.put_past_members(ChainId { key, member: id }, past);
        }
        Ok(())
    }
}
