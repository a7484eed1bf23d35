//! Reads the index of names a little ahead of the audit, so that heads can be fetched in batches.

use std::collections::VecDeque;

use rocksdb::{DBPinnableSlice, DBRawIterator};

use crate::disk::{DiskSnapshot, Table, scan_key_of};
use crate::memory::{PREFETCH_BYTES, PREFETCH_KEYS, Ram};
use crate::model::{Db, Key, OwnedKey, Result};

/// The keys in the index of names, in order, each with the version block of its head if it has one.
pub(super) struct ListedKeys<'a> {
    ram: &'a Ram,
    tables: &'a DiskSnapshot<'a>,
    db: Db,
    names: DBRawIterator<'a>,
    upcoming: VecDeque<(Vec<u8>, Option<DBPinnableSlice<'a>>)>,
    /// This doubles with each batch, because a few large keys may fill a page by themselves.
    batch_keys: usize,
}

impl<'a> ListedKeys<'a> {
    pub fn new(
        ram: &'a Ram,
        tables: &'a DiskSnapshot<'a>,
        prefix: Key<'_>,
        start: &OwnedKey,
    ) -> Result<Self> {
        let mut names = tables.raw_iterator(Table::Names, OwnedKey::from(prefix).as_bytes())?;
        names.seek(start.as_bytes());
        Ok(Self { ram, tables, db: prefix.db, names, upcoming: VecDeque::new(), batch_keys: 1 })
    }

    pub fn next_name(&mut self) -> Result<Option<&[u8]>> {
        if self.upcoming.is_empty() {
            self.read_batch()?;
        }
        Ok(self.upcoming.front().map(|(name, _)| &name[..]))
    }

    /// Removes the key that [`ListedKeys::next_name`] returned, and returns its head.
    pub fn take_head(&mut self) -> Option<DBPinnableSlice<'a>> {
        self.upcoming.pop_front().and_then(|(_, head)| head)
    }

    fn read_batch(&mut self) -> Result<()> {
        let mut names = Vec::new();
        while let Some(name) = self.names.key().filter(|_| names.len() < self.batch_keys) {
            names.push(name[1..].to_vec());
            self.names.next();
        }
        self.names.status()?;
        self.batch_keys = PREFETCH_KEYS.min(2 * self.batch_keys);

        let keys = names.iter().map(|name| Key::new(self.db, name));
        let heads =
            self.tables.get_all(Table::Heads, &Vec::from_iter(keys.clone().map(scan_key_of)))?;
        self.ram.pin().prefetch(keys, PREFETCH_BYTES);
        self.upcoming.extend(names.into_iter().zip(heads));
        Ok(())
    }
}
