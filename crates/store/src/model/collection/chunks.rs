//! Chunked strings: large strings whose versions share their bytes.
//!
//! Such a string is stored as a [`Collection`] of the kind [`Kind::String`]. Its first member, the
//! *base*, is the value with which the generation began. Each further member replaces one
//! [`CHUNK_BYTES`] of it, or extends it. Bytes that no member has are zero.
//!
//! ```text
//!   chunks            [ 1 ]     [ 3 ]          [ 6 ]
//!   base         [ . . . . . . . . . . . ]
//!   value        [ 0 | 1 | 2 | 3 | 4 | 0 | 6 ]
//! ```
//!
//! A version's header lists the hashes of its new members in place of their bytes. The bytes travel
//! beside it in a [`Mutation`](crate::Mutation), and are stored once, as members. So writing a whole
//! value costs one member, a small change costs one chunk, and a new deadline costs none.

use std::borrow::Cow;
use std::ops::Range;

use super::{Collection, CollectionHeader, Member};
use crate::model::encoding::{Decoder, put_bytes};
use crate::model::{Error, Kind, Result, Timestamp};

/// A string of up to this size is not worth chunking.
pub const MAX_PLAIN_BYTES: usize = 4 << 10;
/// The size limit of a chunked string.
pub const MAX_BYTES: usize = 64 << 20;
pub const CHUNK_BYTES: usize = 256;

/// A member's name is its number: zero for the base, and then one more than the chunk's index.
const BASE: [u8; 8] = [0; 8];

fn name_of(index: usize) -> [u8; 8] {
    (index as u64 + 1).to_be_bytes()
}

/// Returns the offset in the string at which a member begins.
fn start_of(member: &Member) -> usize {
    let number = Kind::String.order_of(member.name()) as usize;
    number.saturating_sub(1).saturating_mul(CHUNK_BYTES)
}

/// Makes a string that is all base.
pub fn whole(value: &[u8]) -> Collection {
    let mut string = Collection::new(Kind::String);
    if !value.is_empty() {
        string.insert(Member::new(&BASE, 0, value));
    }
    string.counters = counters_for(value.len());
    string
}

/// Returns the counters of a string with this length.
pub fn counters_for(len: usize) -> [u64; 2] {
    [len as u64, 0]
}

pub fn len(string: &Collection) -> usize {
    string.counters[0] as usize
}

/// Returns the bytes in a range, as far as the string has them.
pub fn read(string: &Collection, range: Range<usize>) -> Cow<'_, [u8]> {
    let end = range.end.min(len(string));
    let start = range.start.min(end);
    let rank_of = |index| string.by_name.partition_point(|number, _| number <= index as u64);
    let chunks =
        string.range(rank_of(start / CHUNK_BYTES)..rank_of(end.div_ceil(CHUNK_BYTES)), false);
    let base = string.get(&BASE);
    if chunks.len() == 0
        && let Some(bytes) = base.and_then(|base| base.value().get(start..end))
    {
        return Cow::Borrowed(bytes);
    }
    let mut bytes = vec![0; end - start];
    for member in base.into_iter().chain(chunks) {
        let offset = start_of(member);
        let (from, to) = (start.max(offset), end.min(offset.saturating_add(member.value().len())));
        if from < to {
            bytes[from - start..to - start]
                .copy_from_slice(&member.value()[from - offset..to - offset]);
        }
    }
    Cow::Owned(bytes)
}

/// Returns the chunks that writing `patch` at `offset` changes. If the patch goes past the end, the
/// caller must set the [counters](counters_for) too.
pub fn patched(string: &Collection, offset: usize, patch: &[u8]) -> Vec<Member> {
    let end = offset + patch.len();
    let new_len = len(string).max(end);
    let changed = |index: usize| {
        let range = index * CHUNK_BYTES..new_len.min((index + 1) * CHUNK_BYTES);
        let mut chunk = read(string, range.clone()).into_owned();
        chunk.resize(range.len(), 0);
        let (from, to) = (range.start.max(offset), range.end.min(end));
        let (old, new) =
            (&mut chunk[from - range.start..to - range.start], &patch[from - offset..to - offset]);
        let differs = old != new;
        old.copy_from_slice(new);
        differs.then(|| Member::new(&name_of(index), 0, &chunk))
    };
    (offset / CHUNK_BYTES..end.div_ceil(CHUNK_BYTES)).filter_map(changed).collect()
}

/// Returns the name of the base if chunks have replaced all of it, so that it can be removed.
pub fn replaced_base(string: &Collection) -> Option<&'static [u8]> {
    let is_replaced = string.len() > len(string).div_ceil(CHUNK_BYTES);
    (is_replaced && string.get(&BASE).is_some()).then_some(&BASE[..])
}

/// Encodes the bytes of a version's new members, which `member` looks up by name.
pub fn encode_new<M: std::borrow::Borrow<Member>>(
    header: &CollectionHeader<'_>,
    out: &mut Vec<u8>,
    mut member: impl FnMut(&[u8]) -> Result<Option<M>>,
) -> Result<()> {
    for change in header.changes().filter(|change| !change.is_removal) {
        let new = member(change.name)?.ok_or(Error::Damaged("a string lacks one of its chunks"))?;
        put_bytes(out, new.borrow().value());
    }
    Ok(())
}

/// Reverses [`encode_new`] for the version at `timestamp`. The members are sorted by name.
pub(crate) fn decode_new(
    header: &CollectionHeader<'_>,
    timestamp: Timestamp,
    encoded: &[u8],
) -> Result<Vec<Member>> {
    let (mut fields, mut members) = (Decoder(encoded), Vec::new());
    for change in header.changes().filter(|change| !change.is_removal) {
        members.push(Member::written(
            timestamp,
            header.salt,
            change.name,
            change.place,
            fields.bytes()?,
        ));
    }
    members.sort_unstable_by(|one, other| one.name().cmp(other.name()));
    Ok(members)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_patched_string_reads_like_a_vector(
            base_len in 0..5000usize,
            patches in vec((0..7000usize, 1..2500usize, 0..3u8), 0..12),
            (start, end) in (0..10_000usize, 0..10_000usize),
        ) {
            let mut expected = Vec::from_iter((0..base_len).map(|at| at as u8));
            let mut string = whole(&expected);
            for (offset, count, byte) in patches {
                let before = expected.clone();
                expected.resize(expected.len().max(offset + count), 0);
                expected[offset..offset + count].fill(byte);
                let chunks = patched(&string, offset, &vec![byte; count]);
                prop_assert!(chunks.len() <= count / CHUNK_BYTES + 2);
                prop_assert!(before != expected || chunks.is_empty());
                chunks.into_iter().for_each(|chunk| _ = string.insert(chunk));
                string.counters = counters_for(expected.len());
                replaced_base(&string).into_iter().for_each(|base| _ = string.remove(base));

                prop_assert!(read(&string, 0..usize::MAX) == expected);
                let part = expected.iter().copied().take(end).skip(start);
                prop_assert!(read(&string, start..end).iter().copied().eq(part));
            }
        }
    }
}
