//! Staged batches: atomic writes that are too large to hold in memory as one RocksDB batch.
//!
//! The batch is split into chunks, and each is first stored as a plain value. The last is stored
//! together with a commit marker. Only then are the chunks applied, each in a RocksDB batch that
//! also deletes its stored copy. At startup, stored chunks are applied if the marker exists and
//! dropped otherwise, so a crash leaves all of the writes or none.

use parking_lot::MutexGuard;
use rocksdb::{PrefixRange, WriteBatch};

use super::Disk;
use super::batch::Batch;
use super::layout::DiskCounters;
use super::read::read_once;
use crate::model::Result;

const CHUNK_PREFIX: &[u8] = b"part:";
const COMMIT_MARKER: &[u8] = b"sealed";

/// A staged batch in progress. No other batch may be committed while it exists. A call that fails
/// can be repeated.
pub struct StagedBatch<'a> {
    disk: &'a Disk,
    count: u32,
    /// The counters as of the last chunk.
    counters: DiskCounters,
    _no_snapshots: MutexGuard<'a, ()>,
}

impl<'a> StagedBatch<'a> {
    pub fn new(disk: &'a Disk) -> Self {
        Self { disk, count: 0, counters: disk.counters(), _no_snapshots: disk.staging.lock() }
    }

    /// Starts the next chunk.
    pub fn batch(&self, expected_bytes: usize) -> Result<Batch<'a>> {
        let mut batch = self.disk.batch(expected_bytes)?;
        batch.counters = self.counters;
        Ok(batch)
    }

    /// Stores a chunk without applying it.
    pub fn add(&mut self, batch: Batch<'_>, is_last: bool) -> Result<()> {
        let (writes, counters) = batch.into_writes();
        let mut stored = WriteBatch::with_capacity_bytes(writes.size_in_bytes() + 64);
        stored.put([CHUNK_PREFIX, &self.count.to_be_bytes()].concat(), writes.data());
        if is_last {
            stored.put(COMMIT_MARKER, b"");
        }
        self.disk.write(stored)?;
        self.count += 1;
        self.counters = counters;
        Ok(())
    }

    /// Applies the stored chunks.
    pub fn finish(&self) -> Result<()> {
        self.disk.apply_or_drop_staged()
    }
}

impl Disk {
    /// Applies the stored chunks if the commit marker exists, and drops them otherwise.
    pub(super) fn apply_or_drop_staged(&self) -> Result<()> {
        let is_committed = self.db.get_pinned(COMMIT_MARKER)?.is_some();
        let mut from = CHUNK_PREFIX.to_vec();
        while self.apply_or_drop_chunk(&mut from, is_committed)? {}
        if is_committed {
            let mut writes = WriteBatch::default();
            writes.delete(COMMIT_MARKER);
            self.write(writes)?;
        }
        let counters =
            self.db.get_pinned(DiskCounters::KEY)?.map(|bytes| DiskCounters::decode(&bytes));
        *self.counters.lock() = counters.transpose()?.unwrap_or_default();
        Ok(())
    }

    /// Handles the first stored chunk at or after `from`, and returns whether there was one. Each
    /// call makes a new iterator, because an open iterator keeps old memtables in memory.
    fn apply_or_drop_chunk(&self, from: &mut Vec<u8>, is_committed: bool) -> Result<bool> {
        let mut options = read_once();
        options.set_iterate_range(PrefixRange(CHUNK_PREFIX));
        let mut staged = self.db.raw_iterator_opt(options);
        staged.seek(&from);
        let Some((key, chunk)) = staged.item() else {
            staged.status()?;
            return Ok(false);
        };
        let mut writes =
            if is_committed { WriteBatch::from_data(chunk) } else { Default::default() };
        writes.delete(key);
        *from = key.to_vec();
        drop(staged);
        self.write(writes).map(|()| true)
    }
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use rocksdb::IteratorMode;

    use super::*;
    use crate::disk::Table;
    use crate::options::StoreOptions;

    const CHUNKS: u8 = 3;

    fn keys(disk: &Disk, table: Table) -> Vec<Vec<u8>> {
        let records = disk.db.iterator_cf(disk.table(table).unwrap(), IteratorMode::Start);
        records.map(|record| record.unwrap().0.into()).collect()
    }

    #[test]
    fn a_crash_after_any_step_leaves_a_whole_staged_batch_or_none() {
        for steps in 0..=2 * CHUNKS {
            let dir = tempfile::tempdir().unwrap();
            let open = || Disk::open(dir.path(), StoreOptions::new(16 << 20)).unwrap();
            let disk = open();
            let mut staged = StagedBatch::new(&disk);
            for number in 0..steps.min(CHUNKS) {
                let mut batch = staged.batch(0).unwrap();
                batch.put(Table::Names, &[number], b"");
                batch.counters.next_serial += 1;
                staged.add(batch, number + 1 == CHUNKS).unwrap();
            }
            assert_eq!((keys(&disk, Table::Names).len(), disk.counters().next_serial), (0, 0));
            (CHUNKS..steps).for_each(|_| {
                assert!(disk.apply_or_drop_chunk(&mut CHUNK_PREFIX.into(), true).unwrap())
            });
            disk.sync().unwrap();
            drop(staged);
            drop(disk);

            let disk = open();
            let kept = if steps < CHUNKS { 0 } else { CHUNKS };
            assert_eq!(keys(&disk, Table::Names), Vec::from_iter((0..kept).map(|n| vec![n])));
            assert_eq!(disk.counters().next_serial, u64::from(kept));
            assert!(keys(&disk, Table::State).iter().all(|key| key == DiskCounters::KEY));
        }
    }
}
