//! Historical reads of many keys in the order of their names, with one shared RocksDB iterator.
//!
//! A new iterator for each key would cost a seek in every file. A shared one may be out of date,
//! but an extent never changes what it says about an instant. So whatever the iterator finds is
//! correct, and whatever it misses is looked up in the usual way.

use rocksdb::DBRawIterator;

use super::view::{InRam, View};
use crate::disk::{Extent, Table, advance};
use crate::model::{Key, Result, Version};

/// A reusable iterator for [`View::version_with_cursor`]. It helps as long as keys and times do not
/// go backwards. It keeps RocksDB from deleting files, so use it for one page and then drop it.
pub struct HistoryCursor<'a> {
    extents: DBRawIterator<'a>,
    is_positioned: bool,
}

impl<'a> View<'a> {
    pub fn history_cursor(&self) -> Result<HistoryCursor<'a>> {
        self.allow_slow_work()?;
        let disk = self.sources.disk;
        let extents = disk.db.raw_iterator_cf(disk.table(Table::Versions)?);
        Ok(HistoryCursor { extents, is_positioned: false })
    }

    /// Returns the version that is alive at the view's time or was written at exactly that time. If
    /// there is none, it may return a dead version instead.
    pub fn version_with_cursor(
        &self,
        key: Key<'_>,
        cursor: &mut HistoryCursor<'_>,
    ) -> Result<Option<Version<'static>>> {
        self.unassembled_version(key, cursor)?.map(|it| self.assemble(key, it)).transpose()
    }

    pub(super) fn unassembled_version(
        &self,
        key: Key<'_>,
        cursor: &mut HistoryCursor<'_>,
    ) -> Result<Option<Version<'static>>> {
        Ok(self.stored_version(key, cursor)?.map(|stored| self.or_flushed(key, stored)))
    }

    fn stored_version(
        &self,
        key: Key<'_>,
        cursor: &mut HistoryCursor<'_>,
    ) -> Result<Option<Version<'static>>> {
        self.visibility_floor(key)?;
        match self.newest_in(key, self.sources.ram.pin().slots_of(key))? {
            InRam::Newest(version) => return Ok(Some(version.into_owned())),
            InRam::NeverWritten => return Ok(None),
            InRam::Absent | InRam::OnlyLater => {}
        }
        let extents = &mut cursor.extents;
        let db_key = Extent::key(key.into(), self.time.next());
        if cursor.is_positioned {
            advance(extents, &db_key);
        } else {
            extents.seek(&db_key);
            cursor.is_positioned = true;
        }
        let chain = &db_key[..db_key.len() - size_of::<u64>()];
        let own = extents.item().filter(|(found, _)| found.starts_with(chain));
        match own.map(|(_, extent)| Extent::decode(extent)).transpose()? {
            Some(extent) if extent.starts_at() <= self.time => self.newest_in_extent(key, extent),
            _ => self.newest_below_ram(key, false),
        }
    }
}
