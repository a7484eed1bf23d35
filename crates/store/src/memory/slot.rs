//! A slot, which is one version in a chain in RAM, and the search of a chain by time.

use std::ops::Range;
use std::sync::Arc;

use super::collection_version::CollectionVersion;
use crate::model::{Collection, CollectionHeader, Member, Result, Timestamp, Version};

/// The size of a slot, plus its share of the chain's spare capacity and the allocator's rounding.
const VERSION_OVERHEAD_BYTES: usize = 48;

pub struct Slot {
    pub timestamp: Timestamp,
    stored: Stored,
}

/// This takes no more space than its first variant.
enum Stored {
    /// The record of a string or a tombstone.
    Record(Box<[u8]>),
    Collection(Arc<CollectionVersion>),
}

impl Slot {
    /// Makes the slot for a new version. `previous` is the key's head, or `None` if the key is not
    /// resident. `chunks` are the new members of a chunked string. The caller must add the slot to
    /// the chain.
    pub fn after(
        previous: Option<&Self>,
        version: &Version<'_>,
        chunks: &[Member],
    ) -> Result<Self> {
        let Some(header) = version.members_header_in(version.record())? else {
            return Ok(Self::plain(version));
        };
        let header = header.with_chunks(chunks);
        let previous = previous.and_then(Self::collection);
        let collection = match previous.filter(|it| it.generation == header.generation) {
            Some(previous) => previous.followed_by(version, &header)?,
            None => CollectionVersion::applied_to(Collection::new(header.kind), version, &header)?,
        };
        Ok(Self { timestamp: version.timestamp, stored: Stored::Collection(collection) })
    }

    /// Makes a slot that has a collection's changes, but not its members.
    pub fn without_members(version: Version<'_>, chunks: &[Member]) -> Result<Self> {
        if version.members_header_in(version.record())?.is_none() {
            return Ok(Self::plain(&version));
        }
        let timestamp = version.timestamp;
        Ok(Self {
            timestamp,
            stored: Stored::Collection(CollectionVersion::not_loaded(version, chunks)?),
        })
    }

    /// Makes the slot for a head that was read from disk. For a collection, `load` reads the
    /// members.
    pub fn loaded(
        version: &Version<'_>,
        load: impl FnOnce(&CollectionHeader<'_>) -> Result<Collection>,
    ) -> Result<Self> {
        let Some(header) = version.members_header_in(version.record())? else {
            return Ok(Self::plain(version));
        };
        let collection = CollectionVersion::new(version, &header, load(&header)?, 0);
        Ok(Self { timestamp: version.timestamp, stored: Stored::Collection(collection) })
    }

    pub fn plain(version: &Version<'_>) -> Self {
        Self { timestamp: version.timestamp, stored: Stored::Record(version.record().into()) }
    }

    #[inline]
    pub fn record(&self) -> &[u8] {
        match &self.stored {
            Stored::Record(record) => record,
            Stored::Collection(collection) => collection.record(),
        }
    }

    pub fn collection(&self) -> Option<&Arc<CollectionVersion>> {
        if let Stored::Collection(collection) = &self.stored { Some(collection) } else { None }
    }

    pub fn version(&self) -> Result<Version<'_>> {
        Version::decode(self.timestamp, self.record())
    }

    pub fn members_header(&self) -> Result<Option<CollectionHeader<'_>>> {
        self.collection().map(|collection| collection.header()).transpose()
    }

    pub fn generation(&self) -> Option<Timestamp> {
        self.collection().map(|collection| collection.generation)
    }

    /// Returns the memory that this slot takes in addition to the previous one.
    pub fn bytes(&self) -> usize {
        self.record_bytes() + self.collection().map_or(0, |collection| collection.new_bytes())
    }

    /// Returns the memory that this slot takes if it shares nothing.
    pub fn bytes_alone(&self) -> usize {
        self.record_bytes() + self.collection().map_or(0, |collection| collection.bytes_alone())
    }

    fn record_bytes(&self) -> usize {
        VERSION_OVERHEAD_BYTES + self.record().len()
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
