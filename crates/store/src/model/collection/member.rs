//! One member of a collection. It has the same bytes in RAM and on disk:
//!
//! ```text
//! since: u64 | name: bytes | place: varint | value
//! ```

use std::sync::Arc;

use crate::model::encoding::{Decoder, put_bytes, put_varint};
use crate::model::{Result, Timestamp};

const SINCE_BYTES: usize = size_of::<u64>();

/// A member of a collection: a name that is unique in it, and a value. Cloning is cheap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member(Arc<[u8]>);

impl Member {
    /// Creates a member. The store does not interpret `place`.
    pub fn new(name: &[u8], place: u64, value: &[u8]) -> Self {
        Self::written(Timestamp::ZERO, name, place, value)
    }

    pub(crate) fn written(since: Timestamp, name: &[u8], place: u64, value: &[u8]) -> Self {
        const MAX_FIXED_BYTES: usize = 28;
        let mut bytes = Vec::with_capacity(MAX_FIXED_BYTES + name.len() + value.len());
        bytes.extend(since.0.to_be_bytes());
        put_bytes(&mut bytes, name);
        put_varint(&mut bytes, place);
        bytes.extend_from_slice(value);
        Self(bytes.into())
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self> {
        let mut fields = Decoder(bytes);
        fields.array::<SINCE_BYTES>()?;
        fields.bytes()?;
        fields.varint().map(|_| Self(bytes.into()))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Returns the timestamp of the version that wrote this member.
    pub(crate) fn since(&self) -> Timestamp {
        Timestamp(self.0.first_chunk().copied().map_or(0, u64::from_be_bytes))
    }

    pub fn name(&self) -> &[u8] {
        self.fields().0
    }

    /// Returns the number that the caller stored with the member, such as its index in a list.
    pub fn place(&self) -> u64 {
        self.fields().1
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
        let mut fields = Decoder(&self.0[SINCE_BYTES..]);
        (fields.bytes().unwrap_or_default(), fields.varint().unwrap_or_default(), fields.0)
    }
}
