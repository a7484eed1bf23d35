//! A slot, which is one version in a chain in RAM, and the search of a chain by time.

use std::ops::Range;
use std::sync::Arc;

use crate::model::{Collection, CollectionHeader, Result, Timestamp, Version};

/// The size of a slot, plus its share of the chain's spare capacity and the allocator's rounding.
const VERSION_OVERHEAD_BYTES: usize = 48;
const CONTENTS_BYTES: usize = 112;
/// A collection with this many members counts as large. Freeing it takes about a millisecond.
const LARGE_MEMBERS: usize = 10_000;

pub struct Slot {
    pub timestamp: Timestamp,
    stored: Stored,
}

/// This takes no more space than its first variant.
enum Stored {
    /// The record of a string or a tombstone.
    Record(Box<[u8]>),
    Collection(Arc<Contents>),
}

/// A version of a collection, with the whole collection as of that version.
pub struct Contents {
    record: Box<[u8]>,
    members: Collection,
    generation: Timestamp,
    /// The memory that it does not share with the previous version.
    new_bytes: usize,
}

impl Slot {
    /// Makes the slot for a new version. `previous` is the key's head, or `None` if the key is not
    /// resident.
    pub fn after(previous: Option<&Self>, version: &Version<'_>) -> Result<Self> {
        let Some(header) = version.collection_header_in(version.record())? else {
            return Ok(Self::plain(version));
        };
        let continued = previous.filter(|slot| slot.generation() == Some(header.generation));
        let mut members =
            continued.and_then(Self::members).cloned().unwrap_or(Collection::new(header.kind));
        let new_bytes = members.apply(version.timestamp, &header)?;
        Ok(Self::with_members(version, members, header.generation, new_bytes))
    }

    /// Makes the slot for a head that was read from disk. For a collection, `load` reads the
    /// members.
    pub fn loaded(
        version: &Version<'_>,
        load: impl FnOnce(&CollectionHeader<'_>) -> Result<Collection>,
    ) -> Result<Self> {
        Ok(match version.collection_header_in(version.record())? {
            Some(header) => Self::with_members(version, load(&header)?, header.generation, 0),
            None => Self::plain(version),
        })
    }

    fn plain(version: &Version<'_>) -> Self {
        Self { timestamp: version.timestamp, stored: Stored::Record(version.record().into()) }
    }

    fn with_members(
        version: &Version<'_>,
        members: Collection,
        generation: Timestamp,
        new_bytes: usize,
    ) -> Self {
        let contents = Contents { record: version.record().into(), members, generation, new_bytes };
        Self { timestamp: version.timestamp, stored: Stored::Collection(Arc::new(contents)) }
    }

    #[inline]
    pub fn record(&self) -> &[u8] {
        match &self.stored {
            Stored::Record(record) => record,
            Stored::Collection(contents) => &contents.record,
        }
    }

    fn contents(&self) -> Option<&Arc<Contents>> {
        if let Stored::Collection(contents) = &self.stored { Some(contents) } else { None }
    }

    pub fn version(&self) -> Result<Version<'_>> {
        Version::decode(self.timestamp, self.record())
    }

    pub fn collection_header(&self) -> Result<Option<CollectionHeader<'_>>> {
        self.version()?.collection_header_in(self.record())
    }

    pub fn members(&self) -> Option<&Collection> {
        self.contents().map(|contents| &contents.members)
    }

    pub fn generation(&self) -> Option<Timestamp> {
        self.contents().map(|contents| contents.generation)
    }

    pub fn large_contents(&self) -> Option<&Arc<Contents>> {
        self.contents().filter(|contents| contents.members.len() >= LARGE_MEMBERS)
    }

    /// Returns the memory that this slot takes in addition to the previous one.
    pub fn bytes(&self) -> usize {
        self.bytes_with(|contents| contents.new_bytes)
    }

    /// Returns the memory that this slot takes if it shares nothing.
    pub fn bytes_alone(&self) -> usize {
        self.bytes_with(|contents| contents.members.ram_bytes())
    }

    fn bytes_with(&self, of: impl Fn(&Contents) -> usize) -> usize {
        let contents = self.contents().map_or(0, |contents| CONTENTS_BYTES + of(contents));
        VERSION_OVERHEAD_BYTES + self.record().len() + contents
    }
}

/// Returns the memory that consecutive slots take.
pub fn bytes_together(slots: &[Slot]) -> usize {
    let Some((first, rest)) = slots.split_first() else { return 0 };
    first.bytes_alone() + rest.iter().map(Slot::bytes).sum::<usize>()
}

/// Returns how many of the slots are at or before `time`.
pub fn count_through(slots: &[Slot], time: Timestamp) -> usize {
    match slots.last() {
        Some(head) if head.timestamp <= time => slots.len(),
        _ => {
            let near = interpolate_range(slots, time);
            near.start + slots[near].partition_point(|slot| slot.timestamp <= time)
        }
    }
}

/// Narrows the search for a `time` that is earlier than the last slot. In a long chain, each step
/// of a binary search misses the cache. So a few steps of interpolation search come first, which
/// assume that the writes are evenly spaced.
fn interpolate_range(slots: &[Slot], time: Timestamp) -> Range<usize> {
    const GUESSES: usize = 4;
    const MARGIN: usize = 4;
    const FEW: usize = 64;
    let mut low = 0;
    let mut high = slots.len().saturating_sub(1);
    for _ in 0..GUESSES {
        if high - low < FEW || time < slots[low].timestamp {
            break;
        }
        let first = slots[low].timestamp.0;
        let last = slots[high].timestamp.0;
        let guess =
            low + ((time.0 - first) as f64 / (last - first) as f64 * (high - low) as f64) as usize;
        let before = guess.saturating_sub(MARGIN).max(low);
        let after = (guess + MARGIN).min(high);
        (low, high) = match [before, after].map(|at| slots[at].timestamp <= time) {
            [false, _] => (low, before),
            [true, false] => (before, after),
            [true, true] => (after, high),
        };
    }
    low..high
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_is_three_words() {
        assert_eq!(size_of::<Slot>(), size_of::<Timestamp>() + size_of::<Box<[u8]>>());
    }

    #[test]
    fn a_search_by_time_is_exact_however_the_writes_are_spaced() {
        let spacings: [fn(u64) -> u64; 4] =
            [|n| 2 * n, |n| n * n * n, |n| n + ((n / 100) << 60), |n| u64::MAX - (1001 - n).pow(4)];
        for (spacing, len) in
            spacings.into_iter().flat_map(|one| [0, 1, 65, 1000].map(|len| (one, len)))
        {
            let times = Vec::from_iter((1..=len).map(spacing));
            let slot =
                |&time| Slot { timestamp: Timestamp(time), stored: Stored::Record(Box::default()) };
            let slots = Vec::from_iter(times.iter().map(slot));
            for time in times.iter().flat_map(|&time| [time - 1, time, time + 1]).chain([0]) {
                let expected = times.iter().filter(|&&written| written <= time).count();
                assert_eq!(count_through(&slots, Timestamp(time)), expected, "{time} in {len}");
            }
        }
    }
}
