//! Point lookups and range scans of the disk tier's tables.

use std::ops::{ControlFlow, Range};

use rocksdb::{DBRawIterator, Direction, IteratorMode, ReadOptions};

use super::Disk;
use super::extent::Extent;
use super::layout::{COLLECTED_KEY, ManifestEntry, SAMPLED_KEY, StoreState, Table};
use super::layout::{decode_scan_key, scan_key};
use super::snapshot::Record;
use super::timeline::{IndexKind, IndexPosition};
use crate::model::Watermarks;
use crate::model::encoding::Decoder;
use crate::model::{ChainId, Db, Key, OwnedKey, Result, ScanPosition, SegmentId, Timestamp};

impl Disk {
    pub fn state(&self) -> Result<Option<StoreState>> {
        self.db.get_pinned(StoreState::KEY)?.map(|bytes| StoreState::decode(&bytes)).transpose()
    }

    /// Returns the watermarks below which no garbage is left.
    pub fn collected(&self) -> Result<Watermarks> {
        Watermarks::decode(self.db.get_pinned(COLLECTED_KEY)?.as_deref().unwrap_or_default())
    }

    /// Returns watermarks that have only the sampled spans whose space has been freed.
    pub fn sampled(&self) -> Result<Watermarks> {
        Watermarks::decode(self.db.get_pinned(SAMPLED_KEY)?.as_deref().unwrap_or_default())
    }

    /// Iterates in scan order over the keys of `db` that have a dead-key record.
    pub fn retired(
        &self,
        db: Db,
        from: ScanPosition,
    ) -> Result<impl Iterator<Item = Result<(ScanPosition, OwnedKey)>>> {
        let mut options = ReadOptions::default();
        options.set_iterate_upper_bound([db.number() + 1]);
        let start = scan_key(from, Key::new(db, b""));
        let mode = IteratorMode::From(&start, Direction::Forward);
        let dead_keys = self.db.iterator_cf_opt(self.table(Table::Retired)?, options, mode);
        Ok(dead_keys.map(|dead_key| decode_scan_key(&dead_key?.0)))
    }

    /// Iterates in byte order over the keys under `prefix` that have a head or a dead-key record,
    /// starting at `from`.
    pub fn names(
        &self,
        from: &OwnedKey,
        prefix: &OwnedKey,
    ) -> Result<impl Iterator<Item = Result<OwnedKey>> + use<'_>> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(rocksdb::PrefixRange(prefix.as_bytes()));
        let mode = IteratorMode::From(from.as_bytes(), Direction::Forward);
        Ok(self.db.iterator_cf_opt(self.table(Table::Names)?, options, mode).map(|name| {
            let (name, _) = name?;
            let mut fields = Decoder(&name);
            Ok(Key::new(Db::decode(fields.byte()?)?, fields.0).into())
        }))
    }

    pub fn extent(&self, chain: ChainId<'_>, until: Timestamp) -> Result<Option<Vec<u8>>> {
        Ok(self.db.get_cf(self.table(Table::Versions)?, Extent::key(chain, until))?)
    }

    /// Visits the extents that end later than `after`, oldest first, each with its end.
    pub fn extents_after<T>(
        &self,
        chain: ChainId<'_>,
        after: Timestamp,
        mut visit: impl FnMut(Timestamp, &[u8]) -> Result<ControlFlow<T>>,
    ) -> Result<Option<T>> {
        let mut extents = self.extents(chain, after)?;
        extents.seek_to_first();
        while let Some((db_key, extent)) = extents.item() {
            if let ControlFlow::Break(found) = visit(Extent::end_in(db_key)?, extent)? {
                return Ok(Some(found));
            }
            extents.next();
        }
        extents.status()?;
        Ok(None)
    }

    /// Visits the extents that end later than `after` and start by `through`, newest first.
    pub fn extents_back(
        &self,
        key: Key<'_>,
        after: Timestamp,
        through: Timestamp,
        mut visit: impl FnMut(Extent<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut extents = self.extents(key.into(), after)?;
        extents.seek(Extent::key(key.into(), through.next()));
        if !extents.valid() {
            extents.status()?;
            extents.seek_to_last();
        }
        while let Some(extent) = extents.value().map(Extent::decode).transpose()? {
            if extent.starts_at() <= through && visit(extent)?.is_break() {
                return Ok(());
            }
            extents.prev();
        }
        Ok(extents.status()?)
    }

    /// Returns an iterator over the chain's extents that end later than `after`. Its bounds also
    /// keep it from stepping over the RocksDB tombstones that garbage collection left.
    fn extents(&self, chain: ChainId<'_>, after: Timestamp) -> Result<DBRawIterator<'_>> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(
            Extent::key(chain, after.next())..Extent::key(chain, Timestamp::NEVER),
        );
        Ok(self.db.raw_iterator_cf_opt(self.table(Table::Versions)?, options))
    }

    /// Iterates over the extents in a range of RocksDB keys.
    pub fn extents_in(
        &self,
        range: Range<Vec<u8>>,
    ) -> Result<impl Iterator<Item = Result<Record>> + use<'_>> {
        let mut options = read_once();
        options.set_iterate_range(range);
        let history = self.table(Table::Versions)?;
        Ok(self.db.iterator_cf_opt(history, options, IteratorMode::Start).map(|it| Ok(it?)))
    }

    /// Iterates over the index blocks of one kind, from a position up to and including the time
    /// `through`.
    pub fn index_blocks(
        &self,
        index_kind: IndexKind,
        from: IndexPosition,
        through: Timestamp,
    ) -> Result<impl Iterator<Item = Result<(IndexPosition, Box<[u8]>)>>> {
        let mut options = read_once();
        let start = from.key(index_kind);
        options
            .set_iterate_upper_bound(IndexPosition::first_after(through).max(from).key(index_kind));
        let mode = IteratorMode::From(&start, Direction::Forward);
        let blocks = self.db.iterator_cf_opt(self.table(Table::Timeline)?, options, mode);
        Ok(blocks.map(|block| {
            let (key, block) = block?;
            Ok((IndexPosition::decode(&key)?, block))
        }))
    }

    pub fn manifest_entry(&self, id: SegmentId) -> Result<Option<ManifestEntry>> {
        let bytes = self.db.get_pinned_cf(self.table(Table::Segments)?, ManifestEntry::key(id))?;
        bytes.map(|bytes| ManifestEntry::decode(&bytes)).transpose()
    }

    pub fn manifest_entries(
        &self,
        from: SegmentId,
    ) -> Result<impl Iterator<Item = Result<ManifestEntry>>> {
        let start = ManifestEntry::key(from);
        let mode = IteratorMode::From(&start, Direction::Forward);
        let manifest_entries = self.db.iterator_cf(self.table(Table::Segments)?, mode);
        Ok(manifest_entries.map(|manifest_entry| ManifestEntry::decode(&manifest_entry?.1)))
    }
}

/// Moves an iterator forward to the first record at or after `db_key`. It tries a few steps first,
/// because a seek has to consult every file.
pub fn advance(records: &mut DBRawIterator<'_>, db_key: &[u8]) {
    const STEPS: usize = 8;
    for _ in 0..STEPS {
        if records.key().is_none_or(|key| key >= db_key) {
            return;
        }
        records.next();
    }
    if records.valid() {
        records.seek(db_key);
    }
}

/// Returns options for a read that should not displace the block cache's contents.
pub(super) fn read_once() -> ReadOptions {
    let mut options = ReadOptions::default();
    options.fill_cache(false);
    options
}
