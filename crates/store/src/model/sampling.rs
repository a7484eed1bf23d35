//! Sampling, which keeps only every Nth of the old versions of some strings.

use super::encoding::{Decoder, put_bytes, put_varints};
use super::error::Result;
use super::time::Timestamp;
use super::version::Version;

/// Drops the plain strings under a prefix that were written after `after` and superseded by
/// `through`, except those with the numbers 1, 1 + `every`, and so on.
///
/// The spans are part of the [`Watermarks`](crate::Watermarks). Like those, they decide what a view
/// can see, and the store frees the space later. A span's `through` must never move back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SampledSpan {
    pub prefix: Vec<u8>,
    pub every: u64,
    pub after: Timestamp,
    pub through: Timestamp,
}

impl SampledSpan {
    /// Returns whether the span drops a version, given that it was superseded in time.
    pub(crate) fn drops(&self, version: &Version<'_>) -> bool {
        version.value().is_some()
            && version.timestamp > self.after
            && !version.number.0.saturating_sub(1).is_multiple_of(self.every)
    }

    /// Returns whether `later` is this span, perhaps with a later end.
    pub(crate) fn is_continued_by(&self, later: &Self) -> bool {
        (&self.prefix, self.every, self.after) == (&later.prefix, later.every, later.after)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        put_bytes(out, &self.prefix);
        put_varints(out, [self.every, self.after.0, self.through.0]);
    }

    pub(crate) fn decode(fields: &mut Decoder<'_>) -> Result<Self> {
        let (prefix, [every, after, through]) = (fields.bytes()?.to_vec(), fields.varints()?);
        Ok(Self { prefix, every, after: Timestamp(after), through: Timestamp(through) })
    }
}
