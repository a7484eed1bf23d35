//! Gives the space of deleted data back. RocksDB would leave it in its files until later writes
//! happened to rewrite them.

use crate::disk::Table;
use crate::model::Result;
use crate::store::Store;

/// Less garbage than this is not worth a compaction.
const MIN_GARBAGE_BYTES: u64 = 256 << 10;

/// How many bytes a compaction may rewrite for each that it frees.
#[derive(Clone, Copy)]
pub enum Effort {
    Usual = 2,
    DiskNearlyFull = 64,
}

impl Store {
    /// Compacts the tables that have enough garbage. It takes long, and holds up nothing else.
    /// Returns whether there were any.
    pub fn reclaim_space(&self, effort: Effort) -> Result<bool> {
        let before = self.disk.counters();
        let due = |garbage, live| {
            if garbage >= MIN_GARBAGE_BYTES.max(live / effort as u64) { garbage } else { 0 }
        };
        let history = due(before.history_garbage_bytes, before.history_bytes);
        let heads = due(before.head_garbage_bytes, self.head_bytes());
        if history + heads == 0 {
            return Ok(false);
        }
        self.disk.sync()?;
        for table in Table::ALL {
            let garbage = match table {
                Table::Heads | Table::Members => heads,
                // It is small, but for the parts of a large cut that were deleted from it.
                Table::State => heads + history,
                _ => history,
            };
            if garbage > 0 && !self.disk.compact(table)? {
                return Ok(true);
            }
        }

        let _written = self.written.lock();
        let mut batch = self.disk.batch(0)?;
        batch.counters.history_garbage_bytes =
            batch.counters.history_garbage_bytes.saturating_sub(history);
        batch.counters.head_garbage_bytes = batch.counters.head_garbage_bytes.saturating_sub(heads);
        batch.commit().map(|()| true)
    }
}
