//! What a collection's version holds in place of a value.
//!
//! ```text
//! anchor:  generation's age, size, span (2), counters (2): varints | change*
//! change:  is removal: u8 | name: bytes | place: varint | value: bytes
//! ```

use super::{Collection, Member};
use crate::model::encoding::{Decoder, put_bytes, put_varint, put_varints};
use crate::model::{Error, Kind, Result, Timestamp};

/// A collection as one version leaves it, and the members that this version changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CollectionHeader<'a> {
    pub kind: Kind,
    /// The timestamp of the last version that started from nothing. Ending a generation removes
    /// all its members without naming them.
    pub generation: Timestamp,
    pub size: usize,
    pub counters: [u64; 2],
    /// The orders of the first and last members. With them, a read of a queue's past need not pass
    /// all that was popped before.
    pub(crate) span: [u64; 2],
    changes: &'a [u8],
}

/// What a version did to a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemberChange<'a> {
    pub is_removal: bool,
    pub name: &'a [u8],
    pub place: u64,
    /// That of a removal is only for those who read the history.
    pub value: &'a [u8],
}

impl<'a> From<&'a Member> for MemberChange<'a> {
    fn from(new: &'a Member) -> Self {
        Self { is_removal: false, name: new.name(), place: new.place(), value: new.value() }
    }
}

impl<'a> CollectionHeader<'a> {
    /// The value for the version at `timestamp`, whose changes leave these members.
    pub fn encode<'c>(
        timestamp: Timestamp,
        generation: Timestamp,
        members: &Collection,
        changes: impl IntoIterator<Item = MemberChange<'c>>,
    ) -> Vec<u8> {
        let [first, last] = members.span();
        let mut out = Vec::new();
        put_varints(&mut out, [timestamp.0 - generation.0, members.len() as u64]);
        put_varints(&mut out, [first, last.wrapping_sub(first).wrapping_add(1)]);
        put_varints(&mut out, members.counters);
        for MemberChange { is_removal, name, place, value } in changes {
            out.push(is_removal.into());
            put_bytes(&mut out, name);
            put_varint(&mut out, place);
            put_bytes(&mut out, value);
        }
        out
    }

    pub(crate) fn decode(kind: Kind, timestamp: Timestamp, value: &'a [u8]) -> Result<Self> {
        let mut fields = Decoder(value);
        let [age, size, first, width] = fields.varints()?;
        let counters = fields.varints()?;
        let generation = timestamp.0.checked_sub(age).map(Timestamp);
        Ok(Self {
            kind,
            generation: generation
                .ok_or(Error::Damaged("a collection's generation began before time zero"))?,
            size: size as usize,
            counters,
            span: [first, first.wrapping_add(width).wrapping_sub(1)],
            changes: fields.0,
        })
    }

    /// Ends early if the record is damaged, which applying it would have reported.
    pub fn changes(&self) -> impl Iterator<Item = MemberChange<'a>> + use<'a> {
        self.checked_changes().map_while(Result::ok)
    }

    pub(crate) fn checked_changes(
        &self,
    ) -> impl Iterator<Item = Result<MemberChange<'a>>> + use<'a> {
        let mut fields = Decoder(self.changes);
        std::iter::from_fn(move || {
            (!fields.is_empty()).then(|| {
                Ok(MemberChange {
                    is_removal: fields.byte()? != 0,
                    name: fields.bytes()?,
                    place: fields.varint()?,
                    value: fields.bytes()?,
                })
            })
        })
    }

    pub(crate) fn changes_bytes(&self) -> usize {
        self.changes.len()
    }
}
