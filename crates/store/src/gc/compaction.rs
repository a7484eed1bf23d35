//! Manual compaction, which returns the space of deleted data to the file system.
//!
//! By itself, RocksDB would keep deleted data until later writes happened to rewrite its files.

use crate::disk::{Disk, Table};
use crate::flush::Flusher;
use crate::model::Result;

/// Less garbage than this is not worth a compaction.
const MIN_GARBAGE_BYTES: u64 = 256 << 10;

/// How eagerly to compact. Each value is how many bytes may be rewritten for each byte freed.
#[derive(Clone, Copy)]
pub enum Effort {
    Usual = 2,
    DiskNearlyFull = 64,
}

/// Compacts the tables that have enough garbage, and returns whether there were any. `head_bytes`
/// is the size of the live heads.
pub(crate) fn compact_garbage(
    disk: &Disk,
    flusher: &Flusher,
    head_bytes: u64,
    effort: Effort,
) -> Result<bool> {
    let before = disk.counters();
    let worth_freeing = |garbage, live| {
        if garbage >= MIN_GARBAGE_BYTES.max(live / effort as u64) { garbage } else { 0 }
    };
    let history = worth_freeing(before.history_garbage_bytes, before.history_bytes);
    let heads = worth_freeing(before.head_garbage_bytes, head_bytes);
    if history == 0 && heads == 0 {
        return Ok(false);
    }
    disk.sync()?;
    for table in Table::ALL {
        let garbage = match table {
            Table::Heads | Table::Members => heads,
            // This table is small, except for the deleted chunks of staged batches.
            Table::State => heads.max(history),
            _ => history,
        };
        if garbage > 0 && !disk.compact(table)? {
            return Ok(true);
        }
    }
    // That has deleted the blob files that held only garbage. The others are rewritten sooner than
    // the tables would be, because their garbage is about to leave the count.
    let (blob_bytes, blob_garbage) = disk.blob_bytes()?;
    let live_blobs = blob_bytes.saturating_sub(blob_garbage);
    if history > 0 && worth_freeing(blob_garbage, live_blobs / 4) > 0 && !disk.compact_blobs()? {
        return Ok(true);
    }

    let _disk_writes = flusher.lock();
    let mut batch = disk.batch(0)?;
    let counters = &mut batch.counters;
    counters.history_garbage_bytes = counters.history_garbage_bytes.saturating_sub(history);
    counters.head_garbage_bytes = counters.head_garbage_bytes.saturating_sub(heads);
    batch.commit().map(|()| true)
}
