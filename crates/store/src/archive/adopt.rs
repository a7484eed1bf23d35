//! Swaps this store's copies of a segment's versions for stubs.
//!
//! Each store cuts its runs at its own moments, so an entry of a segment may cover several runs
//! here, and only part of the first and last:
//!
//! ```text
//!   entry        [ v3  v4  v5  v6 ]
//!   before   [ v2  v3 ][ v4 ][ v5  v6  v7 ]
//!   after    [ v2 ][      stub      ][ v7 ]
//! ```

use std::ops::ControlFlow::{Break, Continue};

use parking_lot::MutexGuard;

use super::format::{SegmentEntry, block_entries, decode_block, segment_blocks};
use crate::disk::{ArchivePointer, Batch, BlockLocation, Extent, IndexKind, IndexPosition};
use crate::disk::{VersionBlock, extent_bytes};
use crate::model::{Error, IndexBlocks, Result, Segment, SegmentId, Timestamp};
use crate::store::Store;

impl Store {
    /// The oldest segment in the manifest that this store has not read back.
    pub fn next_to_adopt(&self) -> Result<Option<Segment>> {
        let adopted = self.disk.counters().adopted;
        let mut later =
            self.disk.manifest_entries(SegmentId { serial: adopted.serial + 1, ..adopted })?;
        Ok(later.next().transpose()?.map(|manifest_entry| manifest_entry.segment))
    }

    /// Drops the local copies of what `bytes`, read back from the archive, prove that it has.
    /// Returns false if some of them are still to be written behind or retired; call it again
    /// after that.
    pub fn adopt(&self, segment: &Segment, bytes: &[u8]) -> Result<bool> {
        for (place, stored) in segment_blocks(segment, bytes)? {
            let block = decode_block(place, stored)?;
            let written = self.written.lock();
            let collectable = self.collectable(&written);
            let mut batch = self.disk.batch(0)?;
            for entry in block_entries(&block) {
                let entry = entry?;
                let is_visible = entry.until > collectable.of(entry.chain.key.name);
                if is_visible && !self.adopt_entry(&mut batch, place, &entry)? {
                    return Ok(false);
                }
            }
            batch.commit_under(segment.through)?;
            MutexGuard::unlock_fair(written);
        }
        self.drop_stale_index_entries(segment.through)?;

        let _written = self.written.lock();
        let mut batch = self.disk.batch(0)?;
        batch.counters.adopted = batch.counters.adopted.max(segment.id);
        batch.commit().map(|()| true)
    }

    fn adopt_entry(
        &self,
        batch: &mut Batch<'_>,
        block: BlockLocation,
        entry: &SegmentEntry<'_>,
    ) -> Result<bool> {
        let SegmentEntry { chain, until, .. } = *entry;
        let archived = VersionBlock::decode(entry.version_block)?;
        let starts_at = archived.first().timestamp;
        let mut local = Vec::new();
        self.disk.extents_after(chain, starts_at, |local_until, extent| {
            if Extent::decode(extent)?.starts_at() < until {
                local.push((local_until, extent.to_vec()));
            }
            Ok(if local_until < until { Continue(()) } else { Break(()) })
        })?;
        match local.last() {
            Some((local_until, _)) if *local_until >= until => {}
            _ => return Ok(false),
        }

        let mut versions = 0;
        let mut last_hash = None;
        for (local_until, extent) in &local {
            let version_block = match Extent::decode(extent)? {
                Extent::Block(version_block) => version_block,
                // From an earlier try, so it is the only piece.
                Extent::Pointer(pointer) if pointer.block == block => return Ok(true),
                Extent::Pointer(_) => {
                    return Err(Error::Segment(block.segment, "overlaps another".into()));
                }
            };
            let count_before =
                |time| version_block.versions.partition_point(|(v, _)| v.timestamp < time);
            let (taken, newer) = version_block.versions.split_at(count_before(until));
            let (older, taken) = taken.split_at(count_before(starts_at));
            batch.delete_extent(chain, *local_until, extent_bytes(chain, extent));
            if let Some((last, _)) = older.last() {
                let span = version_block.first().timestamp..last.valid_until(starts_at);
                batch.put_version_block(
                    chain,
                    span,
                    chain.counted(older.len()),
                    &VersionBlock::encode(version_block.previous_hash, older),
                );
            }
            last_hash = taken.last().map(|(_, hash)| *hash);
            if !newer.is_empty() {
                batch.put_extent(
                    chain,
                    *local_until,
                    &VersionBlock::encode(archived.last_hash(), newer),
                );
            }
            versions += chain.counted(taken.len());
        }
        if last_hash != Some(archived.last_hash()) {
            let problem = "differs from this node's copy of its versions".to_owned();
            return Err(Error::Segment(block.segment, problem));
        }

        if chain.is_key_chain() {
            self.ram.pin().drop_before(chain.key, until);
        }
        let pointer = ArchivePointer { starts_at, first_number: archived.first().number, block };
        batch.put_archive_pointer(chain, until, versions, &pointer).map(|()| true)
    }

    /// Drops the notes of runs that are no longer on disk, so that they are not due for ever.
    pub(super) fn drop_stale_index_entries(&self, through: Timestamp) -> Result<()> {
        let mut from = IndexPosition::default();
        loop {
            let written = self.written.lock();
            let Some(next) =
                self.disk.index_blocks(IndexKind::VersionBlocks, from, through)?.next()
            else {
                return Ok(());
            };
            let (position, block) = next?;
            let entries = IndexBlocks::decode(&block)?;
            let mut kept = Vec::new();
            for entry in &entries {
                if let Some(extent) = self.disk.extent(entry.chain, entry.time)?
                    && let Extent::Block(_) = Extent::decode(&extent)?
                {
                    kept.push(*entry);
                }
            }
            if kept.len() < entries.len() {
                let mut batch = self.disk.batch(0)?;
                batch.trim_index_block(IndexKind::VersionBlocks, position, &block, &kept);
                batch.commit()?;
            }
            MutexGuard::unlock_fair(written);
            from = position.next();
        }
    }
}
