//! Adoption: replaces this store's copies of a segment's versions with archive pointers.
//!
//! Each store writes behind at its own moments, so stores divide the same versions into different
//! version blocks. One entry of a segment may therefore cover several local blocks, and only part
//! of the first and the last:
//!
//! ```text
//!   entry        [ v3  v4  v5  v6 ]
//!   before   [ v2  v3 ][ v4 ][ v5  v6  v7 ]
//!   after    [ v2 ][    pointer     ][ v7 ]
//! ```

use std::ops::ControlFlow::{Break, Continue};

use parking_lot::MutexGuard;

use super::format::{SegmentEntry, block_entries, decode_block, segment_blocks};
use crate::disk::{ArchivePointer, Batch, BlockLocation, Disk, Extent, IndexKind, IndexPosition};
use crate::disk::{VersionBlock, extent_bytes};
use crate::flush::Flusher;
use crate::memory::{Ram, Visibility};
use crate::model::{Error, IndexBlocks, Result, Segment, Timestamp};

/// The parts of the store that adoption uses.
pub(crate) struct Adopter<'a> {
    pub ram: &'a Ram,
    pub disk: &'a Disk,
    pub flusher: &'a Flusher,
    pub visibility: &'a Visibility,
}

impl Adopter<'_> {
    /// Implements [`Store::adopt`](crate::Store::adopt), with one batch for each archive block.
    pub fn adopt(&self, segment: &Segment, bytes: &[u8]) -> Result<bool> {
        for (location, stored) in segment_blocks(segment, bytes)? {
            let archive_block = decode_block(location, stored)?;
            let flushed = self.flusher.lock();
            let safe_point = flushed.gc_safe_point(self.visibility);
            let mut batch = self.disk.batch(0)?;
            for entry in block_entries(&archive_block) {
                let entry = entry?;
                let is_visible = entry.until > safe_point.of(entry.chain.key.name);
                if is_visible && !self.adopt_entry(&mut batch, location, &entry)? {
                    return Ok(false);
                }
            }
            batch.commit_under(segment.through)?;
            MutexGuard::unlock_fair(flushed);
        }
        drop_stale_index_entries(self.disk, self.flusher, segment.through)?;

        let _disk_writes = self.flusher.lock();
        let mut batch = self.disk.batch(0)?;
        batch.counters.adopted = batch.counters.adopted.max(segment.id);
        batch.commit().map(|()| true)
    }

    /// Returns false if the local version blocks do not yet reach the end of the entry.
    fn adopt_entry(
        &self,
        batch: &mut Batch<'_>,
        location: BlockLocation,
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
        if local.last().is_none_or(|(local_until, _)| *local_until < until) {
            return Ok(false);
        }

        let first_number = archived.first().number;
        let pointer = ArchivePointer { starts_at, first_number, block: location };
        let mut versions = 0;
        let mut last_hash = None;
        for (local_until, extent) in &local {
            let block = match Extent::decode(extent)? {
                Extent::Block(block) => block,
                // An earlier attempt adopted this entry, so the pointer is its only extent.
                Extent::Pointer(old) if old.block == location => return Ok(true),
                // The segment is a rewritten copy. The old pointer's index entry counts the versions.
                Extent::Pointer(old) if (old.starts_at, *local_until) == (starts_at, until) => {
                    return batch.put_archive_pointer(chain, until, 0, &pointer).map(|()| true);
                }
                Extent::Pointer(_) => {
                    return Err(Error::Segment(location.segment, "overlaps another".into()));
                }
            };
            let count_before = |time| block.versions.partition_point(|(v, _)| v.timestamp < time);
            let (taken, newer) = block.versions.split_at(count_before(until));
            let (older, taken) = taken.split_at(count_before(starts_at));
            batch.delete_extent(chain, *local_until, extent_bytes(chain, extent));
            if let Some((last, _)) = older.last() {
                let span = block.first().timestamp..last.valid_until(starts_at);
                let encoded = VersionBlock::encode(block.previous_hash, older);
                batch.put_version_block(chain, span, chain.counted(older.len()), &encoded);
            }
            last_hash = taken.last().map(|(_, hash)| *hash);
            // The entry may end within a run of dropped versions, which this store has joined.
            let next = newer.first().map_or(*local_until, |(next, _)| next.timestamp);
            let run = taken.last().or(older.last());
            let run = run.filter(|(last, _)| last.is_dropped() && last.valid_until(next) > until);
            let rest_of_run = run.map(|(last, hash)| (last.dropped_from(until), *hash));
            let newer = Vec::from_iter(rest_of_run.into_iter().chain(newer.iter().cloned()));
            if !newer.is_empty() {
                // The remainder has the same end as before, so its index entry still applies.
                let encoded = VersionBlock::encode(archived.last_hash(), &newer);
                batch.put_extent(chain, *local_until, &encoded);
            }
            versions += chain.counted(taken.len());
        }
        let is_sampled =
            self.visibility.pin().watermarks().sampled_through(chain.key.name) >= until;
        if last_hash != Some(archived.last_hash()) && !is_sampled {
            let problem = "differs from this node's copy of its versions".to_owned();
            return Err(Error::Segment(location.segment, problem));
        }

        if chain.is_key_chain() {
            self.ram.pin().drop_before(chain.key, until);
        }
        batch.put_archive_pointer(chain, until, versions, &pointer).map(|()| true)
    }
}

/// Drops the index entries of version blocks that are no longer on disk. They would otherwise be
/// selected for archiving again and again.
pub(super) fn drop_stale_index_entries(
    disk: &Disk,
    flusher: &Flusher,
    through: Timestamp,
) -> Result<()> {
    let mut from = IndexPosition::default();
    loop {
        let disk_writes = flusher.lock();
        let Some(next) = disk.index_blocks(IndexKind::VersionBlocks, from, through)?.next() else {
            return Ok(());
        };
        let (position, index_block) = next?;
        let entries = IndexBlocks::decode(&index_block)?;
        let mut kept = Vec::new();
        for entry in &entries {
            if let Some(extent) = disk.extent(entry.chain, entry.time)?
                && let Extent::Block(_) = Extent::decode(&extent)?
            {
                kept.push(*entry);
            }
        }
        if kept.len() < entries.len() {
            let mut batch = disk.batch(0)?;
            batch.trim_index_block(IndexKind::VersionBlocks, position, &index_block, &kept);
            batch.commit()?;
        }
        MutexGuard::unlock_fair(disk_writes);
        from = position.next();
    }
}
