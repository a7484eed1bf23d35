//! The cache of blocks that were read from the archive.

use std::sync::Arc;

use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::Archive;
use super::format::{BLOCK_BYTES, decode_block};
use crate::disk::BlockLocation;
use crate::model::Result;

/// Holds archive blocks that have been verified and decompressed.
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

    pub fn cached(&self, location: BlockLocation) -> Option<Arc<[u8]>> {
        self.cache.get(&location)
    }

    /// Reads a block from the archive, verifies it, and caches it.
    pub fn fetch(&self, archive: &dyn Archive, location: BlockLocation) -> Result<Arc<[u8]>> {
        let stored =
            archive.read(location.segment, location.offset..location.offset + location.len)?;
        let decoded =
            decode_block(location, &stored).inspect_err(|damage| archive.note_damage(damage));
        let block: Arc<[u8]> = decoded?.into();
        self.cache.insert(location, block.clone());
        Ok(block)
    }

    pub fn clear(&self) {
        self.cache.clear();
    }

    pub fn cached_bytes(&self) -> u64 {
        self.cache.weight()
    }
}
