//! Historical reads of many keys in the order of their names, with one shared RocksDB iterator.
//!
//! A new iterator for each key would cost a seek in every file. A shared one may be out of date,
//! but an extent never changes what it says about an instant. So whatever the iterator finds is
//! correct, and whatever it misses is looked up in the usual way.

use rocksdb::DBRawIterator;

use super::view::{InRam, View};
use crate::disk::{Extent, Table, advance};
use crate::model::{Key, LastWrite, Result, Timestamp, Version};

/// Reading a key's dead-key record is cheaper than stepping over more of its extents than this.
const MAX_EXTENTS_TO_LAST: usize = 4;

/// A reusable iterator for [`View::version_with_cursor`]. It helps as long as keys and times do not
/// go backwards. It keeps RocksDB from deleting files, so use it for one page and then drop it.
pub struct HistoryCursor<'a> {
    versions: Extents<'a>,
    /// Finding a key's last write moves past all its extents, so that has an iterator of its own.
    last_writes: Extents<'a>,
    /// The count of retirements from before the iterators were created.
    retirements: Option<u64>,
}

/// An iterator over the history that only moves forward.
struct Extents<'a> {
    iterator: DBRawIterator<'a>,
    is_positioned: bool,
}

impl Extents<'_> {
    /// Returns the key's first extent that ends later than `time`, with its end.
    fn first_after(
        &mut self,
        key: Key<'_>,
        time: Timestamp,
    ) -> Result<Option<(Timestamp, Extent<'_>)>> {
        let db_key = Extent::key(key.into(), time.next());
        if std::mem::replace(&mut self.is_positioned, true) {
            advance(&mut self.iterator, &db_key);
        } else {
            self.iterator.seek(&db_key);
        }
        self.iterator.status()?;
        let chain = &db_key[..db_key.len() - size_of::<Timestamp>()];
        let own = self.iterator.item().filter(|(found, _)| found.starts_with(chain));
        own.map(|(found, extent)| Ok((Extent::end_in(found)?, Extent::decode(extent)?))).transpose()
    }

    /// Returns the key's last version that ends later than `time`, if that is quick to find.
    fn last_after(&mut self, key: Key<'_>, mut time: Timestamp) -> Result<Option<LastWrite>> {
        let mut last = None;
        for _ in 0..MAX_EXTENTS_TO_LAST {
            let Some((until, extent)) = self.first_after(key, time)? else { return Ok(last) };
            let Extent::Block(block) = extent else { break };
            (last, time) = (block.versions.last().map(|(version, _)| version.into()), until);
        }
        Ok(None)
    }
}

impl<'a> View<'a> {
    pub fn history_cursor(&self) -> Result<HistoryCursor<'a>> {
        self.allow_slow_work()?;
        let (disk, retirements) = (self.sources.disk, self.sources.ram.retirement_count());
        let table = disk.table(Table::Versions)?;
        let extents = || Extents { iterator: disk.db.raw_iterator_cf(table), is_positioned: false };
        Ok(HistoryCursor { versions: extents(), last_writes: extents(), retirements })
    }

    /// Like [`View::last_write`], but quicker for many retired keys in the order of their names.
    pub fn last_write_with_cursor(
        &self,
        key: Key<'_>,
        cursor: &mut HistoryCursor<'_>,
    ) -> Result<Option<LastWrite>> {
        self.last_write_unless_known(key, || {
            // The key has no head, so the cursor has all its versions unless it was retired since.
            let retirements = self.sources.ram.retirement_count();
            if retirements.is_none() || retirements != cursor.retirements {
                return Ok(None);
            }
            cursor.last_writes.last_after(key, self.watermarks().of(key.name))
        })
    }

    /// Returns the version that is alive at the view's time or was written at exactly that time. If
    /// there is none, it may return a dead version instead.
    pub fn version_with_cursor(
        &self,
        key: Key<'_>,
        cursor: &mut HistoryCursor<'_>,
    ) -> Result<Option<Version<'static>>> {
        let stored = self.unassembled_version(key, cursor)?;
        stored.map(|it| self.assemble(key, self.unless_blank(key, it)?)).transpose()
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
        match cursor.versions.first_after(key, self.time)? {
            Some((_, extent)) if extent.starts_at() <= self.time => {
                self.newest_in_extent(key, extent)
            }
            _ => self.newest_below_ram(key, false),
        }
    }
}
