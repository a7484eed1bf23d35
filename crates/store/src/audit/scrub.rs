//! Scrubbing: reads every file of the store in small steps, so that RocksDB verifies its checksums.

use rocksdb::ReadOptions;

use crate::disk::{Disk, Table};
use crate::model::Result;

/// The progress of one pass over the store. The default value is the start of a pass.
#[derive(Clone, Debug, Default)]
pub struct Scrub {
    table: usize,
    next_key: Vec<u8>,
}

impl Scrub {
    /// Returns whether the pass has read every table.
    pub fn is_finished(&self) -> bool {
        self.table == Table::ALL.len()
    }

    /// Reads about `max_bytes` more, and returns how many bytes it read.
    pub(crate) fn step(&mut self, disk: &Disk, max_bytes: usize) -> Result<usize> {
        let Some(&table) = Table::ALL.get(self.table) else { return Ok(0) };
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        let mut records = disk.db.raw_iterator_cf_opt(disk.table(table)?, options);
        records.seek(&self.next_key);
        let mut bytes = 0;
        while let Some((key, value)) = records.item() {
            if bytes >= max_bytes.max(1) {
                self.next_key = key.to_vec();
                return Ok(bytes);
            }
            bytes += key.len() + value.len();
            records.next();
        }
        records.status()?;
        *self = Self { table: self.table + 1, next_key: Vec::new() };
        Ok(bytes)
    }
}
