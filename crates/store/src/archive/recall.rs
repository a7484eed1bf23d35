//! The reverse of adoption: replaces every archive pointer with the versions that it stands for.

use super::format::find_version_block;
use super::{Archive, BlockCache};
use crate::disk::{Batch, Disk, Extent, IndexKind, IndexPosition, VersionBlock};
use crate::flush::Flusher;
use crate::model::{IndexBlocks, IndexEntry, Key, Result, SegmentId, Timestamp};

/// The parts of the store that a recall uses.
pub(crate) struct Recaller<'a> {
    pub disk: &'a Disk,
    pub flusher: &'a Flusher,
    pub block_cache: &'a BlockCache,
    pub archive: &'a dyn Archive,
    /// Gives the time of a key's last erasure, if the archive may still have what it covers.
    pub erased_at: &'a dyn Fn(Key<'_>) -> Result<Option<Timestamp>>,
}

impl Recaller<'_> {
    /// Implements [`Store::recall_archive`](crate::Store::recall_archive), with one batch for each
    /// block of the index of pointers.
    pub fn recall_all(&self) -> Result<()> {
        const POINTERS: IndexKind = IndexKind::ArchivePointers;
        let _disk_writes = self.flusher.lock();
        let end = Timestamp::NEVER.previous();
        for found in self.disk.index_blocks(POINTERS, IndexPosition::default(), end)? {
            let (position, index_block) = found?;
            let (mut batch, mut kept) = (self.disk.batch(0)?, Vec::new());
            for entry in IndexBlocks::decode(&index_block)? {
                if !self.recall(&mut batch, &entry)? {
                    kept.push(entry);
                }
            }
            batch.trim_index_block(POINTERS, position, &index_block, &kept);
            batch.commit_under(position.time)?;
        }
        let mut batch = self.disk.batch(0)?;
        for entry in self.disk.manifest_entries(SegmentId::default())? {
            batch.remove_segment(entry?.segment.id)?;
        }
        batch.commit()
    }

    /// Returns false for a pointer whose segment has left the manifest. Its versions are hidden, and
    /// it only waits for garbage collection.
    fn recall(&self, batch: &mut Batch<'_>, entry: &IndexEntry<'_>) -> Result<bool> {
        let (IndexEntry { chain, time: until, .. }, [versions, bytes, _, _]) =
            (*entry, entry.details()?);
        let Some(extent) = self.disk.extent(chain, until)? else { return Ok(false) };
        let Extent::Pointer(pointer) = Extent::decode(&extent)? else { return Ok(false) };
        if self.disk.manifest_entry(pointer.block.segment)?.is_none() {
            return Ok(false);
        }
        let archive_block = match self.block_cache.cached(pointer.block) {
            Some(cached) => cached,
            None => self.block_cache.fetch(self.archive, pointer.block)?,
        };
        let block = find_version_block(&archive_block, chain, pointer.starts_at)?;
        // This store may have collected the block's first versions before it adopted the rest.
        let collected = chain.counted(block.versions.len()).saturating_sub(versions.max(1));
        let (collected, recalled) = block.versions.split_at(collected as usize);
        let previous_hash = collected.last().map_or(block.previous_hash, |(_, hash)| *hash);

        batch.counters.discard(bytes);
        batch.counters.archived_versions =
            batch.counters.archived_versions.saturating_sub(versions);
        let mut encoded = VersionBlock::encode(previous_hash, recalled);
        if let Some(time) = (self.erased_at)(chain.key)? {
            encoded = VersionBlock::decode(&encoded)?.erased_at(time).unwrap_or(encoded);
        }
        batch.put_version_block(chain, recalled[0].0.timestamp..until, versions, &encoded);
        Ok(true)
    }
}
