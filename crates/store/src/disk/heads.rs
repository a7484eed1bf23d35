//! Reads the table of heads, and the records of retired keys.

use std::ops::{ControlFlow, Range};

use rocksdb::{DBPinnableSlice, ErrorKind, ReadOptions, ReadTier};

use super::Disk;
use super::extent::VersionBlock;
use super::layout::{DeadKeyRecord, Table, scan_key, scan_key_of, split_scan_key};
use super::read::read_once;
use crate::model::{Db, Error, Hash, Key, Result, ScanPosition, SlowTier, Version};

/// A key's head, as the disk has it.
pub struct StoredHead {
    pub version: Version<'static>,
    /// This is [`Hash::TAINTED`] if the head does not match its own hash.
    pub previous_hash: Hash,
}

impl StoredHead {
    pub fn decode(key: Key<'_>, block: &[u8]) -> Result<Self> {
        let block = VersionBlock::decode(block)?;
        let is_intact = block.previous_hash.followed_by(key, block.first()) == block.last_hash();
        let previous_hash = if is_intact { block.previous_hash } else { Hash::TAINTED };
        Ok(Self { version: block.first().borrowed().into_owned(), previous_hash })
    }
}

/// Whether a lookup may wait for the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Allowed,
    /// The lookup fails with [`Error::WouldBlock`] unless RocksDB's memtables and cache can answer
    /// it. For most keys that a table lacks, its filters can.
    Forbidden,
}

impl Disk {
    /// Visits the keys in a range of scan positions, each with the encoded version block that holds
    /// its head.
    pub fn for_each_head(
        &self,
        db: Db,
        positions: Range<ScanPosition>,
        mut visit: impl FnMut(ScanPosition, Key<'_>, &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut options = read_once();
        let [start, end] = [positions.start, positions.end.max(positions.start)]
            .map(|position| scan_key(position, Key::new(db, b"")));
        options.set_iterate_range(start..end);
        let mut heads = self.db.raw_iterator_cf_opt(self.table(Table::Heads)?, options);
        heads.seek_to_first();
        while let Some((key, version_block)) = heads.item() {
            let (position, key) = split_scan_key(key)?;
            if visit(position, key, version_block)?.is_break() {
                break;
            }
            heads.next();
        }
        Ok(heads.status()?)
    }

    /// Returns the encoded version block that holds a key's head.
    pub fn head(&self, key: Key<'_>) -> Result<Option<Vec<u8>>> {
        Ok(self.db.get_cf(self.table(Table::Heads)?, scan_key_of(key))?)
    }

    pub fn head_version(&self, key: Key<'_>, wait: Wait) -> Result<Option<Version<'static>>> {
        let first = |block: &[u8]| Ok(VersionBlock::decode(block)?.first().borrowed().into_owned());
        self.look_up(Table::Heads, key, wait)?.as_deref().map(first).transpose()
    }

    /// Reads the heads of several keys with one MultiGet.
    pub fn heads(&self, keys: &[Key<'_>]) -> Result<Vec<Option<StoredHead>>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let db_keys = Vec::from_iter(keys.iter().map(|&key| scan_key_of(key)));
        let blocks = self.db.batched_multi_get_cf(self.table(Table::Heads)?, &db_keys, false);
        let decode = |(&key, block): (_, std::result::Result<Option<DBPinnableSlice<'_>>, _>)| {
            block?.map(|block| StoredHead::decode(key, &block)).transpose()
        };
        keys.iter().zip(blocks).map(decode).collect()
    }

    pub fn dead_key_record(&self, key: Key<'_>, wait: Wait) -> Result<Option<DeadKeyRecord>> {
        self.look_up(Table::Retired, key, wait)?.as_deref().map(DeadKeyRecord::decode).transpose()
    }

    /// Reads the records of several keys with one MultiGet.
    pub fn dead_key_records(&self, keys: &[Key<'_>]) -> Result<Vec<Option<DeadKeyRecord>>> {
        let db_keys = Vec::from_iter(keys.iter().map(|&key| scan_key_of(key)));
        let records = self.db.batched_multi_get_cf(self.table(Table::Retired)?, &db_keys, false);
        records
            .into_iter()
            .map(|it| it?.as_deref().map(DeadKeyRecord::decode).transpose())
            .collect()
    }

    fn look_up(
        &self,
        table: Table,
        key: Key<'_>,
        wait: Wait,
    ) -> Result<Option<DBPinnableSlice<'_>>> {
        let mut options = ReadOptions::default();
        // What is cached varies from run to run, which a deterministic simulation must not see.
        if wait == Wait::Forbidden && self.has_background_work {
            options.set_read_tier(ReadTier::BlockCache);
        }
        let found = self.db.get_pinned_cf_opt(self.table(table)?, scan_key_of(key), &options);
        found.map_err(|error| match error.kind() {
            ErrorKind::Incomplete => Error::WouldBlock(SlowTier::Disk),
            _ => error.into(),
        })
    }
}
