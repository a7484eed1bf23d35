//! The collection header, which a version of a collection holds in place of a string value.
//!
//! ```text
//! header:  generation's age, size, span (2), counters (2): varints | change*
//! change:  flag: u8 | name: bytes | place: varint | value: bytes
//! ```

use super::{Collection, Member, chunks};
use crate::model::encoding::{Decoder, put_bytes, put_varint, put_varints};
use crate::model::{Deadline, Error, Kind, Result, Salt, Timestamp};

/// The flags of a change. Any other is a plain write.
const REMOVAL: u8 = 1;
const INCREMENT: u8 = 2;

/// Describes a collection after one version, and lists the members that the version changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CollectionHeader<'a> {
    pub kind: Kind,
    /// The timestamp of the last version that started from an empty collection. All versions since
    /// then form one *generation*. Ending a generation removes all its members without listing
    /// them.
    pub generation: Timestamp,
    pub size: usize,
    pub counters: [u64; 2],
    /// The orders of the first and last members. They let a historical read of a queue skip
    /// everything that had already been popped.
    pub(crate) span: [u64; 2],
    /// The salt of the version, and so of its whole generation.
    pub(crate) salt: Option<Salt>,
    changes: &'a [u8],
    /// For a chunked string, the new members, sorted by name. The changes have only their hashes.
    /// This is empty in a header that was read from disk.
    pub(crate) chunks: &'a [Member],
}

/// One version's change to one member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemberChange<'a> {
    pub is_removal: bool,
    pub name: &'a [u8],
    /// See [`Member::place`].
    pub place: u64,
    /// The new value. In a removal, the value serves only readers of the history.
    pub value: &'a [u8],
}

impl MemberChange<'_> {
    /// See [`Member::with_deadline`].
    pub fn deadline(&self) -> Option<Deadline> {
        Member::deadline_in(self.place)
    }
}

impl<'a> From<&'a Member> for MemberChange<'a> {
    fn from(new: &'a Member) -> Self {
        Self { is_removal: false, name: new.name(), place: new.place(), value: new.value() }
    }
}

impl<'a> CollectionHeader<'a> {
    /// Encodes the value of the version at `timestamp`. `members` is the collection after
    /// `changes`.
    pub fn encode<'c>(
        timestamp: Timestamp,
        generation: Timestamp,
        members: &Collection,
        changes: impl IntoIterator<Item = MemberChange<'c>>,
    ) -> Vec<u8> {
        let changes = changes.into_iter().map(|change| (change, false));
        Self::encode_with_increments(timestamp, generation, members, changes)
    }

    /// Like [`CollectionHeader::encode`], and records for each change whether it only added a number
    /// to the member. Release 0.1.0 would misread such a change.
    pub fn encode_with_increments<'c>(
        timestamp: Timestamp,
        generation: Timestamp,
        members: &Collection,
        changes: impl IntoIterator<Item = (MemberChange<'c>, bool)>,
    ) -> Vec<u8> {
        let [first, last] = members.span();
        let mut out = Vec::new();
        put_varints(&mut out, [timestamp.0 - generation.0, members.len() as u64]);
        put_varints(&mut out, [first, last.wrapping_sub(first).wrapping_add(1)]);
        put_varints(&mut out, members.counters);
        for (MemberChange { is_removal, name, place, value }, is_increment) in changes {
            out.push(if is_removal { REMOVAL } else { u8::from(is_increment) * INCREMENT });
            put_bytes(&mut out, name);
            put_varint(&mut out, place);
            match members.kind() {
                Kind::String if !is_removal => put_bytes(&mut out, blake3::hash(value).as_bytes()),
                _ => put_bytes(&mut out, value),
            }
        }
        out
    }

    /// Returns an encoded header with another age for its generation.
    pub(crate) fn with_age(encoded: &[u8], age: u64) -> Vec<u8> {
        let (mut rest, mut out) = (Decoder(encoded), Vec::new());
        _ = rest.varint();
        put_varint(&mut out, age);
        out.extend_from_slice(rest.0);
        out
    }

    pub(crate) fn decode(
        kind: Kind,
        timestamp: Timestamp,
        salt: Option<Salt>,
        value: &'a [u8],
    ) -> Result<Self> {
        let mut fields = Decoder(value);
        let [age, size, first, width] = fields.varints()?;
        let counters = fields.varints()?;
        if kind == Kind::String && counters[0] > chunks::MAX_BYTES as u64 {
            return Err(Error::Damaged("a string is impossibly long"));
        }
        let generation = timestamp.0.checked_sub(age).map(Timestamp);
        Ok(Self {
            kind,
            generation: generation
                .ok_or(Error::Damaged("a collection's generation began before time zero"))?,
            size: size as usize,
            counters,
            span: [first, first.wrapping_add(width).wrapping_sub(1)],
            salt,
            changes: fields.0,
            chunks: &[],
        })
    }

    /// Iterates over the changes. It stops early if the record is damaged, which applying the
    /// version would already have reported.
    pub fn changes(&self) -> impl Iterator<Item = MemberChange<'a>> + use<'a> {
        self.checked_changes().map_while(Result::ok)
    }

    /// Like [`CollectionHeader::changes`], and says for each whether it is known to be an increment.
    pub fn changes_with_increments(&self) -> impl Iterator<Item = (MemberChange<'a>, bool)> {
        self.changes_with_offsets().map(|(offset, it)| (it, self.changes[offset] == INCREMENT))
    }

    pub(crate) fn checked_changes(
        &self,
    ) -> impl Iterator<Item = Result<MemberChange<'a>>> + use<'a> {
        let mut fields = Decoder(self.changes);
        std::iter::from_fn(move || (!fields.is_empty()).then(|| decode_change(&mut fields)))
    }

    /// Like [`CollectionHeader::changes`], with the offsets for [`CollectionHeader::change_at`].
    pub(crate) fn changes_with_offsets(&self) -> impl Iterator<Item = (usize, MemberChange<'a>)> {
        let mut fields = Decoder(self.changes);
        std::iter::from_fn(move || {
            Some((self.changes.len() - fields.0.len(), decode_change(&mut fields).ok()?))
        })
    }

    pub(crate) fn change_at(&self, offset: usize) -> MemberChange<'a> {
        decode_change(&mut Decoder(&self.changes[offset..]))
            .unwrap_or_else(|_| unreachable!("the change at this offset was decoded before"))
    }

    /// Returns the member as one of these changes leaves it. `timestamp` is the version's.
    pub(crate) fn member_after(
        &self,
        timestamp: Timestamp,
        MemberChange { is_removal, name, place, value }: MemberChange<'_>,
    ) -> Option<Member> {
        match self.chunks.binary_search_by(|chunk| chunk.name().cmp(name)) {
            _ if is_removal => None,
            Ok(found) => Some(self.chunks[found].clone()),
            Err(_) => Some(Member::written(timestamp, self.salt, name, place, value)),
        }
    }

    pub(crate) fn with_chunks(self, chunks: &'a [Member]) -> Self {
        Self { chunks, ..self }
    }

    /// Returns whether [`CollectionHeader::member_after`] knows the new members.
    pub(crate) fn has_new_members(&self) -> bool {
        self.kind != Kind::String || !self.chunks.is_empty() || self.changes.is_empty()
    }

    /// Returns a member as this header's changes would list it.
    pub(crate) fn as_listed(&self, member: Member) -> Member {
        if self.kind != Kind::String {
            return member;
        }
        let hash = blake3::hash(member.value());
        Member::written(member.since(), self.salt, member.name(), member.place(), hash.as_bytes())
    }

    pub(crate) fn changes_bytes(&self) -> usize {
        self.changes.len()
    }
}

fn decode_change<'a>(fields: &mut Decoder<'a>) -> Result<MemberChange<'a>> {
    Ok(MemberChange {
        is_removal: fields.byte()? == REMOVAL,
        name: fields.bytes()?,
        place: fields.varint()?,
        value: fields.bytes()?,
    })
}
