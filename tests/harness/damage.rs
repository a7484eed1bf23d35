//! Harm done to the files of a node.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{Node, files_under};

const WAL_BLOCK_BYTES: usize = 32 << 10;

impl Node {
    /// The newest write-ahead log file of its Raft log.
    pub fn wal(&self) -> PathBuf {
        files_ending(&self.dir.join("log"), "log").max().unwrap()
    }

    /// The offset of the header of each record in that file.
    pub fn wal_records(&self) -> Vec<usize> {
        let (bytes, mut offsets, mut at) = (fs::read(self.wal()).unwrap(), Vec::new(), 0);
        while at + 7 <= bytes.len() {
            offsets.push(at);
            at += 7 + usize::from(u16::from_le_bytes([bytes[at + 4], bytes[at + 5]]));
            if at % WAL_BLOCK_BYTES + 7 > WAL_BLOCK_BYTES {
                at = at.next_multiple_of(WAL_BLOCK_BYTES);
            }
        }
        offsets
    }
}

fn files_ending(dir: &Path, end: &'static str) -> impl Iterator<Item = PathBuf> + use<> {
    files_under(dir).into_iter().filter(move |path| path.extension().is_some_and(|it| it == end))
}

/// In place, so that a process which has the file open sees it.
pub fn overwrite(path: &Path, at: usize, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, at as u64).unwrap();
}

pub fn flip_bit(path: &Path, at: usize, bit: u8) {
    overwrite(path, at, &[fs::read(path).unwrap()[at] ^ 1 << bit]);
}
