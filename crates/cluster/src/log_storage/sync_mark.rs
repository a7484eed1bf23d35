//! The file `log/SYNCED`: the sequence number that the log is known to have synced.
//!
//! Without this file, damage to the last write would look like a torn write, and a log that has
//! lost its end would look intact. The file is written after each fsync of the log and is never
//! synced itself. After a power cut it may be behind the log, but it is never ahead.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use asofkv_replication::{Error, Result};

const NAME: &str = "SYNCED";

pub struct SyncMark(File);

impl SyncMark {
    pub fn open(dir: &Path) -> Result<Self> {
        let path = dir.join(NAME);
        let file = File::options().write(true).create(true).truncate(false).open(&path);
        file.map(Self).map_err(Error::file(&path))
    }

    /// Returns the sequence number, or `None` if the file is missing or has itself been damaged.
    pub fn read(dir: &Path) -> Option<u64> {
        let mut bytes = [0; 12];
        File::open(dir.join(NAME)).ok()?.read_exact_at(&mut bytes, 0).ok()?;
        let sequence = u64::from_le_bytes(*bytes.first_chunk()?);
        (encode(sequence) == bytes).then_some(sequence)
    }

    pub fn write(&self, sequence: u64) {
        // After a failure the mark lags behind the log, which is safe.
        let _ = self.0.write_all_at(&encode(sequence), 0);
    }
}

fn encode(sequence: u64) -> Vec<u8> {
    let sequence = sequence.to_le_bytes();
    [&sequence[..], &crc_fast::crc32_iscsi(&sequence).to_le_bytes()].concat()
}
