//! One member of a collection. It has the same bytes in RAM and on disk:
//!
//! ```text
//! since: u64 | salt: [u8; 8] | name: bytes | place: varint | value
//! ```
//!
//! The top bit of `since` says whether there is a salt.

use std::sync::Arc;

use crate::model::encoding::{Decoder, put_bytes, put_varint};
use crate::model::{Deadline, Result, Salt, Timestamp};

const SINCE_BYTES: usize = size_of::<u64>();
const HAS_SALT: u64 = 1 << 63;
/// If a place has this bit, the rest of it is a deadline in Unix milliseconds.
const HAS_DEADLINE: u64 = 1 << 63;

/// A member of a collection: a name that is unique in it, and a value. Cloning is cheap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member(Arc<[u8]>);

impl Member {
    /// Creates a member. The store does not interpret a `place` below 2⁶³.
    pub fn new(name: &[u8], place: u64, value: &[u8]) -> Self {
        Self::written(Timestamp::ZERO, None, name, place, value)
    }

    /// Creates a field of a hash that has a deadline instead of a place. The store keeps such fields
    /// [in order](super::Collection::by_deadline), but it is the caller who hides and removes them.
    pub fn with_deadline(name: &[u8], deadline: Deadline, value: &[u8]) -> Self {
        Self::new(name, HAS_DEADLINE | deadline.unix_ms() as u64, value)
    }

    pub(crate) fn written(
        since: Timestamp,
        salt: Option<Salt>,
        name: &[u8],
        place: u64,
        value: &[u8],
    ) -> Self {
        const MAX_FIXED_BYTES: usize = 36;
        let mut bytes = Vec::with_capacity(MAX_FIXED_BYTES + name.len() + value.len());
        bytes.extend((since.0 | salt.map_or(0, |_| HAS_SALT)).to_be_bytes());
        if let Some(Salt(salt)) = salt {
            bytes.extend(salt);
        }
        put_bytes(&mut bytes, name);
        put_varint(&mut bytes, place);
        bytes.extend_from_slice(value);
        Self(bytes.into())
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        let mut fields = Decoder(bytes);
        if u64::from_be_bytes(fields.array()?) & HAS_SALT != 0 {
            fields.array::<{ size_of::<Salt>() }>()?;
        }
        fields.bytes()?;
        fields.varint().map(|_| Self(bytes.into()))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Returns the timestamp of the version that wrote this member.
    pub(crate) fn since(&self) -> Timestamp {
        Timestamp(self.0.first_chunk().copied().map_or(0, u64::from_be_bytes) & !HAS_SALT)
    }

    pub fn name(&self) -> &[u8] {
        self.fields().0
    }

    /// Returns the number that the caller stored with the member, such as its index in a list.
    pub fn place(&self) -> u64 {
        self.fields().1
    }

    pub fn deadline(&self) -> Option<Deadline> {
        Self::deadline_in(self.place())
    }

    pub(super) fn deadline_in(place: u64) -> Option<Deadline> {
        Deadline::from_unix_ms(place.checked_sub(HAS_DEADLINE)? as i64)
    }

    pub fn value(&self) -> &[u8] {
        self.fields().2
    }

    /// Returns the size of the member's encoding.
    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    fn fields(&self) -> (&[u8], u64, &[u8]) {
        // Decoding cannot fail, because the bytes were checked when the member was created.
        let salt_bytes = usize::from(self.0[0] >> 7) * size_of::<Salt>();
        let mut fields = Decoder(&self.0[SINCE_BYTES + salt_bytes..]);
        (fields.bytes().unwrap_or_default(), fields.varint().unwrap_or_default(), fields.0)
    }
}
