//! One step of garbage collection: reads index blocks, and deletes what their entries name.

use super::collected_keys::CollectedKeys;
use crate::disk::{
    Batch, DeadlineRow, DeadlineSpan, Disk, Extent, IndexKind, IndexPosition, Table, Wait,
    extent_bytes,
};
use crate::memory::{PREFETCH_KEYS, Ram};
use crate::model::{IndexBlocks, IndexEntry, OwnedKey, Result, SegmentId, Timestamp, Watermarks};

/// How many index blocks one step reads. Each has up to about a thousand entries.
const STEP_BLOCKS: usize = 2;
const STEP_DEADLINES: usize = 2000;

/// The index blocks of one kind, from a position up to and including a time.
#[derive(Clone)]
pub(super) struct IndexRange {
    pub kind: IndexKind,
    pub from: IndexPosition,
    pub through: Timestamp,
    /// Deadlines are not in blocks, so a range of them resumes at this row.
    pub next_deadline: Option<DeadlineRow>,
}

/// The parts of the store from which garbage is deleted.
pub(super) struct Deleter<'a> {
    pub ram: &'a Ram,
    pub disk: &'a Disk,
    pub collected_keys: &'a CollectedKeys,
}

impl Deleter<'_> {
    /// Deletes what the `target` watermarks hide at the start of a range. Returns the rest of the
    /// range.
    pub fn delete_some(
        &self,
        batch: &mut Batch<'_>,
        range: IndexRange,
        target: &Watermarks,
    ) -> Result<Option<IndexRange>> {
        if range.kind == IndexKind::Deadlines {
            return self.delete_deadlines(batch, range, target);
        }
        let blocks = self.disk.index_blocks(range.kind, range.from, range.through)?;
        let blocks = blocks.take(STEP_BLOCKS).collect::<Result<Vec<_>>>()?;
        for (position, block) in &blocks {
            let is_due = |entry: &IndexEntry<'_>| match range.kind {
                // This entry stands for a flush, so it is needed for every key.
                IndexKind::Changes if !entry.chain.is_key_chain() => {
                    position.time <= target.lowest()
                }
                _ => position.time <= target.of(entry.chain.key.name),
            };
            let (due, kept): (Vec<_>, Vec<_>) =
                IndexBlocks::decode(block)?.into_iter().partition(is_due);
            for entries in due.chunks(PREFETCH_KEYS) {
                if range.kind == IndexKind::VersionBlocks {
                    self.ram.pin().prefetch(entries.iter().map(|entry| entry.chain.key), 0);
                }
                entries.iter().try_for_each(|entry| self.delete(batch, range.kind, entry))?;
            }
            if !due.is_empty() {
                batch.trim_index_block(range.kind, *position, block, &kept);
            }
        }
        Ok(blocks.get(STEP_BLOCKS - 1).map(|(last, _)| IndexRange { from: last.next(), ..range }))
    }

    fn delete_deadlines(
        &self,
        batch: &mut Batch<'_>,
        range: IndexRange,
        target: &Watermarks,
    ) -> Result<Option<IndexRange>> {
        let span = DeadlineSpan { after: range.from.time.previous(), through: range.through };
        let (rows, next) =
            self.disk.page_of_deadlines(span, range.next_deadline.as_ref(), STEP_DEADLINES)?;
        for (deadline, key) in rows.iter().map(|(deadline, key)| (*deadline, key.as_key())) {
            if deadline <= target.of(key.name) {
                batch.delete_deadline(deadline, key);
                // Retirement may not have come to this row yet.
                if deadline > batch.counters.expired_through {
                    batch.index_dead_head(key, deadline);
                }
            }
        }
        Ok(next.map(|next| IndexRange { next_deadline: Some(next), ..range }))
    }

    fn delete(&self, batch: &mut Batch<'_>, kind: IndexKind, entry: &IndexEntry<'_>) -> Result<()> {
        #[cfg(feature = "planted-bugs")]
        if asofkv_planted::is_planted("collect-at-watermark")
            && !matches!(kind, IndexKind::Changes | IndexKind::KeyCounts)
        {
            let first = |end, _: &[u8]| Ok(std::ops::ControlFlow::Break(end));
            if let Some(end) = self.disk.extents_after(entry.chain, entry.time, first)? {
                batch.delete_extent(entry.chain, end, 0);
            }
        }
        match kind {
            IndexKind::VersionBlocks => self.delete_version_block(batch, entry),
            IndexKind::ArchivePointers => delete_archive_pointer(batch, entry),
            IndexKind::DeadKeys => self.delete_dead_key(batch, entry),
            // The other entries name nothing that has to go with them.
            _ => Ok(()),
        }
    }

    fn delete_version_block(&self, batch: &mut Batch<'_>, entry: &IndexEntry<'_>) -> Result<()> {
        let IndexEntry { chain, time: until, .. } = *entry;
        if chain.is_key_chain() {
            self.ram.pin().drop_before(chain.key, until);
        }
        let [duration, mut versions, mut bytes] = entry.details()?;
        // Some or all of the block may have been archived since it was indexed.
        if Timestamp(until.0.saturating_sub(duration)) < batch.counters.adopted_until {
            let Some(extent) = self.disk.extent(chain, until)? else { return Ok(()) };
            let Extent::Block(block) = Extent::decode(&extent)? else { return Ok(()) };
            versions = chain.counted(block.versions.len());
            bytes = extent_bytes(chain, &extent);
        }
        batch.delete_extent(chain, until, bytes);
        batch.counters.add_collected(versions);
        Ok(())
    }

    fn delete_dead_key(&self, batch: &mut Batch<'_>, entry: &IndexEntry<'_>) -> Result<()> {
        let key = entry.chain.key;
        let Some(dead_key) = self.disk.dead_key_record(key, Wait::Allowed)? else { return Ok(()) };
        if dead_key.last.timestamp >= entry.time {
            // The key has been written and retired again, so a later entry covers this record.
            return Ok(());
        }
        self.collected_keys.record(key, dead_key.last.dies_at);
        batch.delete_dead_key_record(key);
        let is_resident = self.ram.pin().resident(key).is_some();
        if !is_resident && (self.ram.residency.is_complete() || self.disk.head(key)?.is_none()) {
            batch.delete(Table::Names, OwnedKey::from(key).as_bytes());
        }
        Ok(())
    }
}

fn delete_archive_pointer(batch: &mut Batch<'_>, entry: &IndexEntry<'_>) -> Result<()> {
    let [versions, bytes, term, serial] = entry.details()?;
    batch.delete_extent(entry.chain, entry.time, bytes);
    batch.counters.add_collected(versions);
    batch.counters.archived_versions = batch.counters.archived_versions.saturating_sub(versions);
    if let Some(listed) = batch.manifest_entry(SegmentId { term, serial })? {
        listed.pointers = listed.pointers.saturating_sub(1);
    }
    Ok(())
}
