use rocksdb::{ColumnFamily, WriteBatch, WriteOptions};

use super::layout::{Epitaph, Run, put_chain_prefix, run_suffix};
use super::{ChangeBlocks, Disk, State, Table};
use crate::ram::Slot;
use crate::{Hash, Key, OwnedKey, Result};

/// A point read decodes a whole run, so runs stop at about this size.
const RUN_BYTES: usize = 8 << 10;

/// Writes that reach the disk together or not at all.
pub struct Batch<'a> {
    disk: &'a Disk,
    tables: Vec<&'a ColumnFamily>,
    writes: WriteBatch,
    key_buffer: Vec<u8>,
    run_buffer: Vec<u8>,
}

impl Disk {
    pub fn batch(&self, expected_bytes: usize) -> Result<Batch<'_>> {
        Ok(Batch {
            disk: self,
            tables: Table::ALL.iter().map(|&table| self.table(table)).collect::<Result<_>>()?,
            writes: WriteBatch::with_capacity_bytes(expected_bytes),
            key_buffer: Vec::new(),
            run_buffer: Vec::new(),
        })
    }
}

impl Batch<'_> {
    pub fn put(&mut self, table: Table, key: &[u8], value: &[u8]) {
        self.writes.put_cf(self.tables[table as usize], key, value);
    }

    /// Stores consecutive versions, and returns the hash of the last.
    pub fn put_versions(&mut self, key: Key<'_>, mut hash: Hash, mut slots: &[Slot]) -> Hash {
        while let Some(first) = slots.first() {
            self.key_buffer.clear();
            put_chain_prefix(&mut self.key_buffer, key);
            self.key_buffer.extend(run_suffix(first.timestamp));
            Run::start(&mut self.run_buffer, hash);
            while self.run_buffer.len() < RUN_BYTES
                && let Some(slot) = slots.split_off_first()
            {
                hash = hash.followed_by(key, slot.timestamp, &slot.record);
                Run::push(&mut self.run_buffer, slot.timestamp, hash, &slot.record);
            }
            let versions = self.tables[Table::Versions as usize];
            self.writes.put_cf(versions, &self.key_buffer, &self.run_buffer);
        }
        hash
    }

    pub fn put_head(&mut self, key: &OwnedKey, follows: Hash, head: &Slot) {
        let hash = follows.followed_by(key.as_key(), head.timestamp, &head.record);
        Run::start(&mut self.run_buffer, follows);
        Run::push(&mut self.run_buffer, head.timestamp, hash, &head.record);
        self.writes.put_cf(self.tables[Table::Heads as usize], key.as_bytes(), &self.run_buffer);
    }

    /// Moves a dead key's head in with its older versions, and leaves an epitaph.
    pub fn retire(&mut self, key: &OwnedKey, follows: Hash, head: &Slot) -> Result<()> {
        let hash = self.put_versions(key.as_key(), follows, std::slice::from_ref(head));
        let epitaph = Epitaph { timestamp: head.timestamp, number: head.version()?.number, hash };
        self.put(Table::Retired, &Epitaph::key_of(key.as_key()), &epitaph.encode());
        self.writes.delete_cf(self.tables[Table::Heads as usize], key.as_bytes());
        Ok(())
    }

    pub fn put_changes(&mut self, blocks: &ChangeBlocks) {
        for (key, block) in blocks.entries() {
            self.put(Table::Changes, &key, block);
        }
    }

    pub fn put_state(&mut self, state: &State) {
        self.put(Table::State, State::KEY, &state.encode());
    }

    pub fn commit(self) -> Result<()> {
        let mut options = WriteOptions::default();
        options.disable_wal(true);
        options.set_memtable_insert_hint_per_batch(true);
        Ok(self.disk.db.write_opt(self.writes, &options)?)
    }
}
