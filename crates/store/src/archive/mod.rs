//! The coldest tier: versions in immutable segments, somewhere slow.
//!
//! ```text
//!  one store:     due_for_archive ─► pack ─► (the caller uploads it, and replicates the effect)
//!  every store:   Effect::AddSegment ─► next_to_adopt ─► (the caller downloads it) ─► adopt
//!  one store:     spent_segments ─► (replicated) ─► Effect::RemoveSegment
//! ```
//!
//! Adopting a segment swaps the store's own copies for *stubs*, which say which block has them.
//! The stubs and the manifest are on disk, so RAM holds nothing of the archive but a cache.

mod adopt;
mod format;
mod pack;

use std::ops::Range;
use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

pub use self::format::find_version_block;
use self::format::{BLOCK_BYTES, decode_block};
pub use self::pack::{ArchiveCandidates, PackedSegment};
use crate::disk::BlockLocation;
use crate::model::{Error, Result, SegmentId};
use crate::store::Store;

/// Where the segments are kept.
pub trait Archive {
    /// Fails with [`Error::ArchiveDown`] or [`Error::Segment`], and within a bounded time.
    fn read(&self, segment: SegmentId, range: Range<u64>) -> Result<Vec<u8>>;

    /// Hears that what was read is damaged, which the reader is told too.
    fn note_damage(&self, _: &Error) {}
}

/// The archive's blocks, checked and decompressed, behind a cache.
pub(crate) struct BlockCache {
    cache: Cache<BlockLocation, Arc<[u8]>, ByLength, ahash::RandomState>,
}

#[derive(Clone)]
struct ByLength;

impl Weighter<BlockLocation, Arc<[u8]>> for ByLength {
    fn weight(&self, _: &BlockLocation, block: &Arc<[u8]>) -> u64 {
        const OVERHEAD_BYTES: u64 = 128;
        OVERHEAD_BYTES + block.len() as u64
    }
}

impl BlockCache {
    pub fn new(cache_bytes: usize) -> Self {
        let blocks = cache_bytes / BLOCK_BYTES + 1;
        let bytes = cache_bytes as u64;
        let cache = Cache::with(blocks, bytes, ByLength, Default::default(), Default::default());
        Self { cache }
    }

    pub fn cached(&self, place: BlockLocation) -> Option<Arc<[u8]>> {
        self.cache.get(&place)
    }

    pub fn fetch(&self, archive: &dyn Archive, place: BlockLocation) -> Result<Arc<[u8]>> {
        let stored = archive.read(place.segment, place.offset..place.offset + place.len)?;
        let opened = decode_block(place, &stored).inspect_err(|damage| archive.note_damage(damage));
        let block: Arc<[u8]> = opened?.into();
        self.cache.insert(place, block.clone());
        Ok(block)
    }

    pub fn forget_all(&self) {
        self.cache.clear();
    }

    pub fn cached_bytes(&self) -> u64 {
        self.cache.weight()
    }
}

impl Store {
    /// Whether the manifest, as far as it has been written behind, lists a segment.
    pub fn has_segment(&self, id: SegmentId) -> Result<bool> {
        Ok(self.disk.manifest_entry(id)?.is_some())
    }

    /// Up to `limit` segments in which nothing is visible any more.
    pub fn obsolete_segments(&self, limit: usize) -> Result<Vec<SegmentId>> {
        let adopted = self.disk.counters().adopted;
        let mut spent = Vec::new();
        let lowest = self.pin().watermarks().lowest();
        for manifest_entry in self.disk.manifest_entries(SegmentId::default())? {
            let manifest_entry = manifest_entry?;
            // The second lets go of a segment that could never be read back.
            let is_spent = (manifest_entry.segment.id <= adopted && manifest_entry.pointers == 0)
                || manifest_entry.segment.through <= lowest;
            if is_spent && spent.len() < limit {
                spent.push(manifest_entry.segment.id);
            }
        }
        Ok(spent)
    }
}
