//! What a store holds, and where.

use crate::model::{Result, Timestamp};
use crate::store::Store;

/// Each version is counted in the fastest tier that has it, until it is deleted from them all.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub total_versions: u64,
    pub ram_versions: u64,
    pub disk_versions: u64,
    pub archived_versions: u64,
    /// Deleted since the store was made.
    pub collected_versions: u64,
    /// Deadlines that have passed since the store was opened.
    pub expired_keys: u64,
    pub ram_bytes: u64,
    pub disk_bytes: u64,
    pub archived_bytes: u64,
    pub archive_cache_bytes: u64,
    pub segments: u64,
    /// The highest.
    pub watermark: Timestamp,
}

impl Store {
    pub fn stats(&self) -> Result<Stats> {
        let counters = self.disk.counters();
        let (appended_versions, expired_keys, ram_versions) = {
            let writer = self.writer.lock();
            (writer.appended_versions, writer.expired_keys, self.ram.versions() as u64)
        };
        let total_versions = appended_versions - counters.collected_versions;
        Ok(Stats {
            total_versions,
            ram_versions,
            disk_versions: total_versions - ram_versions - counters.archived_versions,
            archived_versions: counters.archived_versions,
            collected_versions: counters.collected_versions,
            expired_keys,
            ram_bytes: self.ram.bytes() as u64,
            disk_bytes: self.disk.bytes()?,
            archived_bytes: counters.segment_bytes,
            archive_cache_bytes: self.blocks.cached_bytes(),
            segments: counters.segments,
            watermark: self.pin().watermarks().highest(),
        })
    }

    /// The memory that the keys in RAM take with only their newest versions. It waits for nothing.
    pub fn head_bytes(&self) -> u64 {
        self.ram.head_bytes() as u64
    }

    /// The [`Store::head_bytes`] that leave the rest of the store enough of its memory.
    pub fn head_limit_bytes(&self) -> u64 {
        self.budget.heads() as u64
    }

    pub fn disk_bytes(&self) -> Result<u64> {
        self.disk.bytes()
    }

    /// At most how much RocksDB's buffers will add to its files.
    pub fn unflushed_bytes(&self) -> Result<u64> {
        self.disk.unflushed_bytes()
    }

    /// How many segments the manifest has. It waits for nothing.
    pub fn segments(&self) -> u64 {
        self.disk.counters().segments
    }
}
