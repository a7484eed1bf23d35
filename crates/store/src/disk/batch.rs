//! A RocksDB write batch that also maintains the timeline, the manifest and the counters.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::mem::take;

use rocksdb::{ColumnFamily, WriteBatch};

use super::Disk;
use super::extent::{ArchivePointer, Extent, VersionBlock};
use super::layout::{DeadKeyRecord, DiskCounters, ManifestEntry, Table, put_scan_key, scan_key_of};
use super::timeline::{IndexKind, IndexPosition};
use crate::model::{ChainId, Hash, IndexBlocks, IndexEntry, Key, Result, ScanPosition, Segment};
use crate::model::{SegmentId, Timestamp, Version};

/// A point read decodes a whole version block, so blocks end at about this size.
pub const VERSION_BLOCK_BYTES: usize = 8 << 10;

/// Writes that reach the disk atomically, with their index entries and counters. Only one may be
/// open at a time, which the flusher's lock ensures.
pub struct Batch<'a> {
    disk: &'a Disk,
    tables: Vec<&'a ColumnFamily>,
    writes: WriteBatch,
    pub counters: DiskCounters,
    version_blocks: IndexBlocks,
    pointers: IndexBlocks,
    dead_keys: IndexBlocks,
    ended_generations: IndexBlocks,
    dead_heads: IndexBlocks,
    /// The manifest entries that this batch changes. `None` stands for one that is removed.
    manifest_entries: BTreeMap<SegmentId, Option<ManifestEntry>>,
    key_buffer: Vec<u8>,
    block_buffer: Vec<u8>,
}

impl Disk {
    pub fn batch(&self, expected_bytes: usize) -> Result<Batch<'_>> {
        Ok(Batch {
            disk: self,
            tables: Table::ALL.iter().map(|&table| self.table(table)).collect::<Result<_>>()?,
            writes: WriteBatch::with_capacity_bytes(expected_bytes),
            counters: self.counters(),
            version_blocks: IndexBlocks::default(),
            pointers: IndexBlocks::default(),
            dead_keys: IndexBlocks::default(),
            ended_generations: IndexBlocks::default(),
            dead_heads: IndexBlocks::default(),
            manifest_entries: BTreeMap::new(),
            key_buffer: Vec::new(),
            block_buffer: Vec::new(),
        })
    }
}

impl Batch<'_> {
    pub fn bytes(&self) -> usize {
        self.writes.size_in_bytes()
    }

    pub fn put(&mut self, table: Table, key: &[u8], value: &[u8]) {
        self.writes.put_cf(self.tables[table as usize], key, value);
    }

    pub fn delete(&mut self, table: Table, key: &[u8]) {
        self.writes.delete_cf(self.tables[table as usize], key);
    }

    pub fn delete_range(&mut self, table: Table, start: &[u8], end: &[u8]) {
        self.writes.delete_range_cf(self.tables[table as usize], start, end);
    }

    /// Hashes consecutive versions of a key, and stores them as version blocks. `hash` is that of
    /// the version before them, and `next` is the timestamp of the version after them. Returns the
    /// hash of the last.
    pub fn put_versions<'r>(
        &mut self,
        key: Key<'_>,
        mut hash: Hash,
        records: impl Iterator<Item = (Timestamp, &'r [u8])>,
        next: Timestamp,
    ) -> Result<Hash> {
        let mut version_block = take(&mut self.block_buffer);
        let mut records = records.peekable();
        while let Some(&(starts_at, _)) = records.peek() {
            VersionBlock::start(&mut version_block, hash);
            let mut until = next;
            let mut versions = 0;
            while version_block.len() < VERSION_BLOCK_BYTES
                && let Some((timestamp, record)) = records.next()
            {
                let version = Version::decode(timestamp, record)?;
                hash = hash.followed_by(key, &version);
                VersionBlock::push(&mut version_block, &version, hash);
                until = version.valid_until(records.peek().map_or(next, |&(later, _)| later));
                versions += 1;
            }
            self.put_version_block(key.into(), starts_at..until, versions, &version_block);
        }
        self.block_buffer = version_block;
        Ok(hash)
    }

    /// Stores and indexes a version block. `span` runs from its first timestamp to its end.
    pub fn put_version_block(
        &mut self,
        chain: ChainId<'_>,
        span: std::ops::Range<Timestamp>,
        versions: u64,
        version_block: &[u8],
    ) {
        let bytes = self.put_extent(chain, span.end, version_block);
        let duration = span.end.0.saturating_sub(span.start.0);
        self.version_blocks.push(span.end, chain, [duration, versions, bytes]);
    }

    pub fn put_archive_pointer(
        &mut self,
        chain: ChainId<'_>,
        until: Timestamp,
        versions: u64,
        pointer: &ArchivePointer,
    ) -> Result<()> {
        let bytes = self.put_extent(chain, until, &pointer.encode());
        let segment = pointer.block.segment;
        self.pointers.push(until, chain, [versions, bytes, segment.term, segment.serial]);
        self.counters.archived_versions = self.counters.archived_versions.saturating_add(versions);
        self.counters.adopted_until = self.counters.adopted_until.max(until);
        if let Some(listed) = self.manifest_entry(segment)? {
            listed.pointers = listed.pointers.saturating_add(1);
        }
        Ok(())
    }

    /// Stores an extent without indexing it. Returns the bytes that it adds to the counters.
    pub fn put_extent(&mut self, chain: ChainId<'_>, until: Timestamp, extent: &[u8]) -> u64 {
        self.key_buffer.clear();
        Extent::put_key(&mut self.key_buffer, chain, until);
        self.writes.put_cf(self.tables[Table::Versions as usize], &self.key_buffer, extent);
        self.counters.add_history(extent_bytes(chain, extent));
        extent_bytes(chain, extent)
    }

    pub fn delete_extent(&mut self, chain: ChainId<'_>, until: Timestamp, bytes: u64) {
        self.delete(Table::Versions, &Extent::key(chain, until));
        self.counters.discard(bytes);
    }

    pub fn put_head(
        &mut self,
        position: ScanPosition,
        key: Key<'_>,
        previous_hash: Hash,
        head: &Version<'_>,
        hash: Hash,
    ) {
        VersionBlock::start(&mut self.block_buffer, previous_hash);
        VersionBlock::push(&mut self.block_buffer, head, hash);
        self.key_buffer.clear();
        put_scan_key(&mut self.key_buffer, position, key);
        self.writes.put_cf(
            self.tables[Table::Heads as usize],
            &self.key_buffer,
            &self.block_buffer,
        );
    }

    /// Moves a dead key's head to a version block, and stores a dead-key record. If a flush has
    /// deleted the key, its tombstone follows the head.
    pub fn retire(
        &mut self,
        key: Key<'_>,
        previous_hash: Hash,
        head: &Version<'_>,
        tombstone: Option<&Version<'_>>,
    ) -> Result<()> {
        let last = tombstone.unwrap_or(head);
        let records = [head].into_iter().chain(tombstone).map(|it| (it.timestamp, it.record()));
        let hash = self.put_versions(key, previous_hash, records, Timestamp::NEVER)?;
        self.counters.add_flush_tombstones(tombstone.iter().len());
        let db_key = scan_key_of(key);
        self.put(Table::Retired, &db_key, &DeadKeyRecord { last: last.into(), hash }.encode());
        self.dead_keys.push(last.valid_until(Timestamp::NEVER), key.into(), []);
        self.delete(Table::Heads, &db_key);
        Ok(())
    }

    pub fn index_ended_generation(&mut self, key: Key<'_>, began: Timestamp, end: Timestamp) {
        self.ended_generations.push(end, key.into(), [began.0]);
    }

    pub fn index_dead_head(&mut self, key: Key<'_>, end_of_life: Timestamp) {
        self.dead_heads.push(end_of_life, key.into(), []);
    }

    pub fn delete_dead_key_record(&mut self, key: Key<'_>) {
        self.delete(Table::Retired, &scan_key_of(key));
    }

    /// Returns a segment's manifest entry. Changes to it are written with this batch.
    pub fn manifest_entry(&mut self, id: SegmentId) -> Result<&mut Option<ManifestEntry>> {
        Ok(match self.manifest_entries.entry(id) {
            Entry::Occupied(changed) => changed.into_mut(),
            Entry::Vacant(unread) => unread.insert(self.disk.manifest_entry(id)?),
        })
    }

    pub fn add_segment(&mut self, segment: Segment) {
        self.manifest_entries.insert(segment.id, Some(ManifestEntry { segment, pointers: 0 }));
        self.counters.segments = self.counters.segments.saturating_add(1);
        self.counters.segment_bytes = self.counters.segment_bytes.saturating_add(segment.bytes);
    }

    pub fn remove_segment(&mut self, id: SegmentId) -> Result<()> {
        if let Some(ManifestEntry { segment, .. }) = self.manifest_entry(id)?.take() {
            self.counters.segments = self.counters.segments.saturating_sub(1);
            self.counters.segment_bytes = self.counters.segment_bytes.saturating_sub(segment.bytes);
        }
        Ok(())
    }

    pub fn put_index_block(&mut self, index_kind: IndexKind, time: Timestamp, block: &[u8]) {
        let position = IndexPosition { time, serial: self.counters.next_serial };
        self.put(Table::Timeline, &position.key(index_kind), block);
        self.counters.next_serial = position.serial.wrapping_add(1);
        self.counters.add_history(block.len() as u64);
    }

    /// Rewrites an index block with only the `kept` entries, or deletes it if there are none.
    pub fn trim_index_block(
        &mut self,
        index_kind: IndexKind,
        position: IndexPosition,
        block: &[u8],
        kept: &[IndexEntry<'_>],
    ) {
        self.counters.discard(block.len() as u64);
        if kept.is_empty() {
            return self.delete(Table::Timeline, &position.key(index_kind));
        }
        let trimmed = IndexBlocks::encode(kept);
        self.counters.add_history(trimmed.len() as u64);
        self.put(Table::Timeline, &position.key(index_kind), &trimmed);
    }

    /// Commits, after [putting the new index entries](Self::put_index_entries) under `time`.
    pub fn commit_under(mut self, time: Timestamp) -> Result<()> {
        self.put_index_entries(time);
        self.commit()
    }

    /// Puts the index entries that this batch has gathered into the timeline, under `time`. That
    /// must be at or after every entry's own time, and later than any watermark for which garbage
    /// collection has started a pass.
    pub fn put_index_entries(&mut self, time: Timestamp) {
        let pending = [
            (IndexKind::VersionBlocks, take(&mut self.version_blocks)),
            (IndexKind::ArchivePointers, take(&mut self.pointers)),
            (IndexKind::DeadKeys, take(&mut self.dead_keys)),
            (IndexKind::EndedGenerations, take(&mut self.ended_generations)),
            (IndexKind::DeadHeads, take(&mut self.dead_heads)),
        ];
        for (index_kind, entries) in pending {
            for (_, block) in &entries.blocks {
                self.put_index_block(index_kind, time, block);
            }
        }
    }

    pub fn commit(self) -> Result<()> {
        let disk = self.disk;
        let (writes, counters) = self.into_writes();
        disk.write(writes)?;
        *disk.counters.lock() = counters;
        Ok(())
    }

    pub(super) fn into_writes(mut self) -> (WriteBatch, DiskCounters) {
        for (id, entry) in take(&mut self.manifest_entries) {
            match entry {
                Some(entry) => self.put(Table::Segments, &ManifestEntry::key(id), &entry.encode()),
                None => self.delete(Table::Segments, &ManifestEntry::key(id)),
            }
        }
        if self.counters != self.disk.counters() {
            self.put(Table::State, DiskCounters::KEY, &self.counters.encode());
        }
        (self.writes, self.counters)
    }
}

/// Returns the size of an extent for the purposes of the counters.
pub fn extent_bytes(chain: ChainId<'_>, extent: &[u8]) -> u64 {
    (chain.key.name.len() + chain.member.len() + extent.len()) as u64
}
