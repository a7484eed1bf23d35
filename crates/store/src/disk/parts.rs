//! Writes that belong together, but are too large to be held in memory as one batch.
//!
//! Each part is first stored as a plain value. The last is stored with a *seal*. Only then are the
//! parts carried out, each in the batch that deletes it. A start finishes sealed parts and drops
//! the others, so a crash leaves all of them or none.

use parking_lot::MutexGuard;
use rocksdb::{PrefixRange, WriteBatch};

use super::read::read_once;
use super::{Batch, Disk, Tally};
use crate::Result;

const PART: &[u8] = b"part:";
const SEAL: &[u8] = b"sealed";

/// No other batch may be committed while this exists. A failed call can be made again.
pub struct Parts<'a> {
    disk: &'a Disk,
    count: u32,
    /// As of the last part.
    tally: Tally,
    _no_snapshots: MutexGuard<'a, ()>,
}

impl<'a> Parts<'a> {
    pub fn new(disk: &'a Disk) -> Self {
        Self { disk, count: 0, tally: disk.tally(), _no_snapshots: disk.whole.lock() }
    }

    pub fn batch(&self, expected_bytes: usize) -> Result<Batch<'a>> {
        let mut batch = self.disk.batch(expected_bytes)?;
        batch.tally = self.tally;
        Ok(batch)
    }

    pub fn add(&mut self, batch: Batch<'_>, is_last: bool) -> Result<()> {
        let (writes, tally) = batch.into_writes();
        let mut stored = WriteBatch::with_capacity_bytes(writes.size_in_bytes() + 64);
        stored.put([PART, &self.count.to_be_bytes()].concat(), writes.data());
        if is_last {
            stored.put(SEAL, b"");
        }
        self.disk.write(stored)?;
        (self.count, self.tally) = (self.count + 1, tally);
        Ok(())
    }

    pub fn finish(&self) -> Result<()> {
        self.disk.settle_parts()
    }
}

impl Disk {
    /// Carries out the stored parts if they are sealed, and otherwise drops them.
    pub(super) fn settle_parts(&self) -> Result<()> {
        let is_sealed = self.db.get_pinned(SEAL)?.is_some();
        let mut from = PART.to_vec();
        while self.settle_part(&mut from, is_sealed)? {}
        if is_sealed {
            let mut unseal = WriteBatch::default();
            unseal.delete(SEAL);
            self.write(unseal)?;
        }
        let tally = self.db.get_pinned(Tally::KEY)?.map(|bytes| Tally::decode(&bytes));
        *self.tally.lock() = tally.transpose()?.unwrap_or_default();
        Ok(())
    }

    /// Returns whether there was one. Each has its own iterator, which keeps write buffers in memory.
    fn settle_part(&self, from: &mut Vec<u8>, is_sealed: bool) -> Result<bool> {
        let mut options = read_once();
        options.set_iterate_range(PrefixRange(PART));
        let mut parts = self.db.raw_iterator_opt(options);
        parts.seek(&from);
        let Some((key, part)) = parts.item() else { return Ok(parts.status().map(|()| false)?) };
        let mut writes = if is_sealed { WriteBatch::from_data(part) } else { Default::default() };
        writes.delete(key);
        *from = key.to_vec();
        drop(parts);
        self.write(writes).map(|()| true)
    }
}

#[cfg(test)]
#[allow(clippy::unwrap_used)]
mod tests {
    use rocksdb::IteratorMode;

    use super::*;
    use crate::budget::Budget;
    use crate::disk::Table;

    const PARTS: u8 = 3;

    fn keys(disk: &Disk, table: Table) -> Vec<Vec<u8>> {
        let records = disk.db.iterator_cf(disk.table(table).unwrap(), IteratorMode::Start);
        records.map(|record| record.unwrap().0.into()).collect()
    }

    #[test]
    fn a_crash_after_any_step_leaves_all_parts_or_none() {
        for steps in 0..=2 * PARTS {
            let dir = tempfile::tempdir().unwrap();
            let open = || Disk::open(dir.path(), Budget(16 << 20)).unwrap();
            let disk = open();
            let mut parts = Parts::new(&disk);
            for number in 0..steps.min(PARTS) {
                let mut batch = parts.batch(0).unwrap();
                batch.put(Table::Names, &[number], b"");
                batch.tally.next_serial += 1;
                parts.add(batch, number + 1 == PARTS).unwrap();
            }
            assert_eq!((keys(&disk, Table::Names).len(), disk.tally().next_serial), (0, 0));
            (PARTS..steps).for_each(|_| assert!(disk.settle_part(&mut PART.into(), true).unwrap()));
            disk.sync().unwrap();
            drop(parts);
            drop(disk);

            let (disk, kept) = (open(), if steps < PARTS { 0 } else { PARTS });
            assert_eq!(keys(&disk, Table::Names), Vec::from_iter((0..kept).map(|n| vec![n])));
            assert_eq!(disk.tally().next_serial, u64::from(kept));
            assert!(keys(&disk, Table::State).iter().all(|key| key == Tally::KEY));
        }
    }
}
