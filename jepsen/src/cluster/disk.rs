//! Simulates power loss.
//!
//! A killed process loses nothing that it wrote, because the kernel still has the data. So after a
//! kill, the harness truncates each file towards the length that `disk.c` recorded as synced. That
//! is enough because nodes write each file from start to end, even when they write over an old one.

use std::fs::{self, File};
use std::path::Path;

use rand::Rng;
use rand::rngs::StdRng;
use rustix::fs::{XattrFlags, getxattr, setxattr};

const SYNCED: &str = "user.synced";

/// Truncates the files under `dir`. Most lose all their unsynced data, and the rest are cut at a
/// random point within it. Returns how many bytes were lost.
pub fn lose_unsynced(dir: &Path, rng: &mut StdRng) -> anyhow::Result<u64> {
    let mut lost = 0;
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        if path.is_dir() {
            lost += lose_unsynced(&path, rng)?;
            continue;
        }
        let (length, mut note) = (path.metadata()?.len(), [0; 8]);
        let synced = getxattr(&path, SYNCED, &mut note).map_or(0, |_| u64::from_ne_bytes(note));
        let synced = synced.min(length);
        let kept = if rng.random_bool(0.7) { synced } else { rng.random_range(synced..=length) };
        File::options().write(true).open(&path)?.set_len(kept)?;
        setxattr(&path, SYNCED, &kept.to_ne_bytes(), XattrFlags::empty())?;
        // RocksDB never syncs its info log, so losing part of it is no evidence of the fault.
        if !path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"LOG")) {
            lost += length - kept;
        }
    }
    Ok(lost)
}
