//! The index of a database's resident keys in scan order.
//!
//! An entry is one word: the leading 32 bits of a key's scan position, and its id. The entries are
//! kept in short sorted arrays, which take half the space that a B-tree of them would.

use std::collections::BTreeMap;

use super::key_id::KeyId;
use crate::model::ScanPosition;

/// A chunk is split in two when it has this many entries.
const MAX_CHUNK_LEN: usize = 128;
/// A chunk grows by this many entries at a time, so that little of it is unused.
const GROWTH: usize = 8;
/// How many trailing bits of a position are left out of an entry.
const DROPPED_BITS: u32 = ScanPosition::BITS - u32::BITS;

#[derive(Default)]
pub struct ScanIndex {
    /// No chunk is empty. Each is stored under a number that is at most its first entry, and
    /// greater than every entry of the chunks before it.
    chunks: BTreeMap<u64, Vec<u64>>,
}

fn entry(position: ScanPosition, id: KeyId) -> u64 {
    position.0 >> DROPPED_BITS << u32::BITS | u64::from(id.0)
}

impl ScanIndex {
    pub fn insert(&mut self, position: ScanPosition, id: KeyId) {
        let entry = entry(position, id);
        let Some((_, chunk)) = self.chunks.range_mut(..=entry).next_back() else {
            self.chunks.insert(0, vec![entry]);
            return;
        };
        if chunk.len() == chunk.capacity() {
            chunk.reserve_exact(GROWTH);
        }
        chunk.insert(chunk.partition_point(|&other| other < entry), entry);
        if chunk.len() == MAX_CHUNK_LEN {
            let upper = chunk.split_off(MAX_CHUNK_LEN / 2);
            *chunk = chunk.to_vec();
            self.chunks.insert(upper[0], upper);
        }
    }

    pub fn remove(&mut self, position: ScanPosition, id: KeyId) {
        let entry = entry(position, id);
        let Some((&start, chunk)) = self.chunks.range_mut(..=entry).next_back() else { return };
        if let Ok(index) = chunk.binary_search(&entry) {
            chunk.remove(index);
        }
        if chunk.is_empty() {
            self.chunks.remove(&start);
        } else if chunk.capacity() > GROWTH + 2 * chunk.len() {
            chunk.shrink_to_fit();
        }
    }

    /// Returns the ids of about `limit` keys, and the position at which the next page starts.
    ///
    /// The page has every key from `from` up to that position. Because entries hold only part of a
    /// position, it may also have keys from just before `from`, and is only roughly in order.
    pub fn page(&self, from: ScanPosition, limit: usize) -> (Vec<KeyId>, Option<ScanPosition>) {
        if from >= ScanPosition::END {
            return (Vec::new(), None);
        }
        let first = entry(from, KeyId(0));
        let start = self.chunks.range(..=first).next_back().map_or(0, |(&start, _)| start);
        let chunks = self.chunks.range(start..).map(|(_, chunk)| chunk);
        let entries = chunks.flat_map(|chunk| &chunk[chunk.partition_point(|&it| it < first)..]);
        let (mut ids, mut previous) = (Vec::with_capacity(limit), from);
        for &entry in entries {
            let position = ScanPosition(entry >> u32::BITS << DROPPED_BITS);
            if ids.len() >= limit && position > previous {
                return (ids, Some(position));
            }
            ids.push(KeyId(entry as u32));
            previous = position;
        }
        (ids, None)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Gives three ids positions that differ only in the bits that an entry leaves out.
    fn position_of(id: u32) -> ScanPosition {
        let leading = (id / 3).wrapping_mul(0x9e37_79b9);
        ScanPosition(u64::from(leading) << DROPPED_BITS | u64::from(2 - id % 3))
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 64,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn pages_divide_the_keys_by_position(
            toggled in vec(0..900u32, 0..2000),
            emptied in 0..ScanPosition::END.0,
            limit in 1..40usize,
        ) {
            let (mut index, mut model) = (ScanIndex::default(), BTreeSet::new());
            let low = (0..900).filter(|&id| position_of(id).0 < emptied);
            for id in (0..900).chain(low).chain(toggled) {
                let key = (position_of(id), KeyId(id));
                if model.insert(key) {
                    index.insert(key.0, key.1);
                } else {
                    model.remove(&key);
                    index.remove(key.0, key.1);
                }
            }
            let mut next = Some(ScanPosition::default());
            while let Some(from) = next {
                let ids;
                (ids, next) = index.page(from, limit);
                let end = next.unwrap_or(ScanPosition::END);
                let expected = model.range((from, KeyId(0))..(end, KeyId(0))).map(|&(_, id)| id);
                prop_assert!(ids.len() < limit + 3);
                prop_assert_eq!(BTreeSet::from_iter(ids), BTreeSet::from_iter(expected));
            }
        }
    }
}
