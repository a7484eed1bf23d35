//! Keeps version blocks in RocksDB's blob files (BlobDB), so that compactions move only their keys.
//!
//! Under a heavy load, rewriting the history would cost more than all the rest of a write. Blocks
//! end in about the order in which they are written, so most blob files become garbage as a whole,
//! and are deleted without ever being rewritten.

use std::sync::atomic::Ordering::Relaxed;

use super::Disk;
use super::layout::Table;
use crate::model::Result;

const LIVE_BYTES: &str = "rocksdb.live-blob-file-size";
const GARBAGE_BYTES: &str = "rocksdb.live-blob-file-garbage-size";

/// Which version blocks go to blob files, and when. Each blob is compressed by itself, so a small
/// one takes more space than it would among its neighbours in a table file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BlobPolicy {
    /// Only large blocks go, at their first compaction. Flushes are small under a light load, and
    /// nothing would ever merge their many blob files.
    LightLoad,
    /// All but the smallest go, as soon as they are flushed.
    HeavyLoad,
}

impl Disk {
    /// Lets [`Disk::set_blob_policy`] take effect.
    pub fn allow_blob_files(&self) {
        self.allows_blob_files.store(true, Relaxed);
    }

    pub fn set_blob_policy(&self, policy: BlobPolicy) -> Result<()> {
        let mut current = self.blob_policy.lock();
        if self.allows_blob_files.load(Relaxed) && *current != Some(policy) {
            let (min_bytes, first_level) = match policy {
                BlobPolicy::LightLoad => ("2048", "1"),
                BlobPolicy::HeavyLoad => ("256", "0"),
            };
            self.set_history_options(&[
                ("enable_blob_files", "true"),
                ("min_blob_size", min_bytes),
                ("blob_file_starting_level", first_level),
            ])?;
            *current = Some(policy);
        }
        Ok(())
    }

    /// Returns the size of the blob files, and how much of that is garbage.
    pub fn blob_bytes(&self) -> Result<(u64, u64)> {
        let history = self.table(Table::Versions)?;
        let bytes = |name| self.db.property_int_value_cf(history, name);
        Ok((bytes(LIVE_BYTES)?.unwrap_or(0), bytes(GARBAGE_BYTES)?.unwrap_or(0)))
    }

    /// Like [`Disk::compact`] for the history, but also rewrites all its blob files.
    pub fn compact_blobs(&self) -> Result<bool> {
        const REWRITES_BLOBS: &str = "enable_blob_garbage_collection";
        let all_files = ("blob_garbage_collection_age_cutoff", "1");
        // RocksDB can apply options and then fail to save them, so they are reset in any case.
        let enabled = self.set_history_options(&[(REWRITES_BLOBS, "true"), all_files]);
        let compacted = enabled.and_then(|()| self.compact(Table::Versions));
        self.set_history_options(&[(REWRITES_BLOBS, "false")]).and(compacted)
    }

    fn set_history_options(&self, options: &[(&str, &str)]) -> Result<()> {
        Ok(self.db.set_options_cf(self.table(Table::Versions)?, options)?)
    }
}
