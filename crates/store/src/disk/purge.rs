//! Makes sure that no file still has data that was overwritten or deleted.
//!
//! A compaction keeps whatever an open RocksDB snapshot can see, and a file that it has replaced stays
//! for as long as an iterator uses it. So a purge waits for both, and is done only when every file
//! that existed at its start has gone. That rewrites the whole store.

use std::path::PathBuf;

use super::{Disk, Table};
use crate::model::Result;

/// How often a purge looks for the old files before it compacts again.
const CHECKS: u32 = 300;

/// A purge of everything that was overwritten before it began.
pub struct Purge {
    sequence: u64,
    old_files: Vec<PathBuf>,
    checks_left: u32,
}

impl Disk {
    /// Returns `None` if the directory cannot be listed.
    pub fn begin_purge(&self) -> Result<Option<Purge>> {
        let sequence = self.db.latest_sequence_number();
        self.sync()?;
        let files = std::fs::read_dir(self.db.path()).and_then(|entries| {
            entries.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()
        });
        let Ok(mut old_files) = files else { return Ok(None) };
        old_files.retain(|path| path.extension().is_some_and(|it| it == "sst" || it == "blob"));
        Ok(Some(Purge { sequence, old_files, checks_left: 0 }))
    }
}

impl Purge {
    /// Returns whether the purge is done. If it is not, call this again after a pause.
    pub fn advance(&mut self, disk: &Disk) -> Result<bool> {
        let oldest_snapshot = disk.db.property_int_value("rocksdb.oldest-snapshot-sequence")?;
        if oldest_snapshot.is_some_and(|oldest| (1..self.sequence).contains(&oldest)) {
            return Ok(false);
        }
        if self.checks_left == 0 {
            for table in Table::ALL {
                let is_history = table == Table::Versions;
                if !if is_history { disk.compact_blobs()? } else { disk.compact(table)? } {
                    return Ok(false);
                }
            }
            self.checks_left = CHECKS;
        }
        self.checks_left -= 1;
        self.old_files.retain(|path| path.try_exists().unwrap_or(true));
        Ok(self.old_files.is_empty())
    }
}
