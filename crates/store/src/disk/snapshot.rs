//! A RocksDB snapshot of all tables, for reads that must be consistent with each other.

use rocksdb::{DBPinnableSlice, DBRawIterator, Direction, IteratorMode, PrefixRange};
use rocksdb::{ReadOptions, Snapshot};

use super::Disk;
use super::layout::Table;
use crate::model::Result;

/// The tables as they were at one moment.
pub struct DiskSnapshot<'a> {
    disk: &'a Disk,
    snapshot: Snapshot<'a>,
}

/// A RocksDB key and its value.
pub type Record = (Box<[u8]>, Box<[u8]>);

impl Disk {
    pub fn table_snapshot(&self) -> DiskSnapshot<'_> {
        DiskSnapshot { disk: self, snapshot: self.snapshot() }
    }
}

impl DiskSnapshot<'_> {
    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.snapshot.get_cf(self.disk.table(table)?, key)?)
    }

    /// Reads several records with one MultiGet.
    pub fn get_all(
        &self,
        table: Table,
        keys: &[Vec<u8>],
    ) -> Result<Vec<Option<DBPinnableSlice<'_>>>> {
        let (mut options, table) = (ReadOptions::default(), self.disk.table(table)?);
        options.set_snapshot(&self.snapshot);
        let found = self.disk.db.batched_multi_get_cf_opt(table, keys, false, &options);
        found.into_iter().map(|record| Ok(record?)).collect()
    }

    /// Iterates over the records whose keys start with `prefix`, starting at `from`.
    pub fn records(
        &self,
        table: Table,
        prefix: &[u8],
        from: &[u8],
    ) -> Result<impl Iterator<Item = Result<Record>> + use<'_>> {
        let start = IteratorMode::From(from.max(prefix), Direction::Forward);
        let records = self.snapshot.iterator_cf_opt(self.disk.table(table)?, under(prefix), start);
        Ok(records.map(|record| Ok(record?)))
    }

    /// Like [`DiskSnapshot::records`], for a reader that needs to seek.
    pub fn raw_iterator(&self, table: Table, prefix: &[u8]) -> Result<DBRawIterator<'_>> {
        Ok(self.snapshot.raw_iterator_cf_opt(self.disk.table(table)?, under(prefix)))
    }
}

fn under(prefix: &[u8]) -> ReadOptions {
    let mut options = ReadOptions::default();
    options.set_iterate_range(PrefixRange(prefix));
    options
}
