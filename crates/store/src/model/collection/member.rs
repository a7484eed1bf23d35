//! One member, in the bytes that RAM and the disk share.
//!
//! ```text
//! since: u64 | name: bytes | place: varint | value
//! ```

use std::sync::Arc;

use crate::model::encoding::{Decoder, put_bytes, put_varint};
use crate::model::{Result, Timestamp};

const SINCE_BYTES: usize = size_of::<u64>();

/// A name that is unique in its collection, with a value. It is cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member(Arc<[u8]>);

impl Member {
    /// `place` is the caller's to give a meaning.
    pub fn new(name: &[u8], place: u64, value: &[u8]) -> Self {
        Self::written(Timestamp::ZERO, name, place, value)
    }

    pub(crate) fn written(since: Timestamp, name: &[u8], place: u64, value: &[u8]) -> Self {
        const MAX_FIXED_BYTES: usize = 28;
        let mut start = Vec::with_capacity(MAX_FIXED_BYTES + name.len());
        start.extend(since.0.to_be_bytes());
        put_bytes(&mut start, name);
        put_varint(&mut start, place);
        Self(start.iter().chain(value).copied().collect())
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

    /// The timestamp of the version that wrote it.
    pub(crate) fn since(&self) -> Timestamp {
        Timestamp(self.0.first_chunk().copied().map_or(0, u64::from_be_bytes))
    }

    pub fn name(&self) -> &[u8] {
        self.fields().0
    }

    pub fn place(&self) -> u64 {
        self.fields().1
    }

    pub fn value(&self) -> &[u8] {
        self.fields().2
    }

    /// Those that are stored.
    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    fn fields(&self) -> (&[u8], u64, &[u8]) {
        // They were checked when the member was made.
        let mut fields = Decoder(&self.0[SINCE_BYTES..]);
        (fields.bytes().unwrap_or_default(), fields.varint().unwrap_or_default(), fields.0)
    }
}
