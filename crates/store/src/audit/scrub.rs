//! Reads every file of the store in small steps, so that RocksDB verifies its checksums.

use rocksdb::ReadOptions;

use crate::disk::Table;
use crate::model::Result;
use crate::store::Store;

/// How far a pass over the store has come. The default is its start.
#[derive(Clone, Debug, Default)]
pub struct Scrub {
    table: usize,
    next_key: Vec<u8>,
}

impl Scrub {
    /// Whether the pass has read every table.
    pub fn is_finished(&self) -> bool {
        self.table == Table::ALL.len()
    }
}

impl Store {
    /// Reads about `max_bytes` more, and returns how many it read. If it meets damage,
    /// [`Error::is_damage`](crate::Error::is_damage) holds for the error.
    pub fn scrub(&self, scrub: &mut Scrub, max_bytes: usize) -> Result<usize> {
        let Some(&table) = Table::ALL.get(scrub.table) else { return Ok(0) };
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        let mut records = self.disk.db.raw_iterator_cf_opt(self.disk.table(table)?, options);
        records.seek(&scrub.next_key);
        let mut bytes = 0;
        while let Some((key, value)) = records.item() {
            if bytes >= max_bytes.max(1) {
                scrub.next_key = key.to_vec();
                return Ok(bytes);
            }
            bytes += key.len() + value.len();
            records.next();
        }
        records.status()?;
        *scrub = Scrub { table: scrub.table + 1, next_key: Vec::new() };
        Ok(bytes)
    }
}
