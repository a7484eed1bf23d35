//! Reading the past of many keys, in the order of their names.
//!
//! An iterator for each key would cost a seek in every file. One that is kept may be out of date, but a
//! piece never changes what it says of an instant. So what it finds is right, and what it misses is looked up.

use rocksdb::DBRawIterator;

use super::view::{InRam, View};
use crate::disk::{Extent, Table, advance};
use crate::model::{Key, Result, Version};

/// It helps as long as keys and times do not go back. It keeps files on the disk, so use it for a page.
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

    /// The version that is alive at the view's time, or was written at it. It may give another that is dead.
    pub fn version_with_cursor(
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
            _ => self.newest_on_disk(key),
        }
    }
}
