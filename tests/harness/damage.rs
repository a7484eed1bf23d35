//! Corrupts a node's files, and waits for the node to rebuild itself.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::{Node, files_under, wait_until};

const WAL_BLOCK_BYTES: usize = 32 << 10;

impl Node {
    /// Returns the file that the node's Raft log was last written to. At cluster version 1, that is
    /// a write-ahead log file of RocksDB.
    pub fn wal(&self) -> PathBuf {
        let newest = |end| files_ending(&self.dir.join("log"), end).max();
        newest("raft").or_else(|| newest("log")).unwrap()
    }

    /// Returns the offset of each record's header in that file, and then the end of the last.
    pub fn wal_records(&self) -> Vec<usize> {
        let (bytes, is_rocksdb) = (fs::read(self.wal()).unwrap(), !self.has_log_files());
        let end_of = if is_rocksdb { end_of_rocksdb_record } else { end_of_frame };
        std::iter::successors(Some(0), |&start| end_of(&bytes, start)).collect()
    }

    pub fn has_log_files(&self) -> bool {
        files_ending(&self.dir.join("log"), "raft").next().is_some()
    }

    /// Flips a bit in the largest SST file of the node's store.
    pub fn damage_store(&self) {
        let size = |path: &PathBuf| path.metadata().unwrap().len() as usize;
        let table =
            files_ending(&self.dir.join(self.store_name()), "sst").max_by_key(size).unwrap();
        flip_bit(&table, size(&table) / 2, 0);
    }

    /// Returns the name of the store's directory, whose number increases with each snapshot.
    pub fn store_name(&self) -> String {
        let names = fs::read_dir(&self.dir).unwrap().map(|it| it.unwrap().file_name());
        let names = names.map(|name| name.into_string().unwrap());
        names.filter(|name| name.starts_with("store-")).max().unwrap()
    }

    pub fn id(&self) -> String {
        let identity = fs::read_to_string(self.dir.join("identity")).unwrap();
        let id = identity.lines().find_map(|line| line.strip_prefix("node ")).unwrap();
        format!("{id:0>16}")
    }

    /// Waits until the node has set aside its data from `old_id`, and has rejoined under a new id.
    #[track_caller]
    pub fn wait_until_rebuilt(&self, old_id: &str) {
        wait_until("the rebuild", || self.id() != old_id && self.info("data_status") == "ok");
        let aside = self.dir.join(format!("damaged-{old_id}"));
        assert!(aside.join("identity").exists() && !self.dir.join("damaged").exists());
    }
}

fn end_of_rocksdb_record(file: &[u8], start: usize) -> Option<usize> {
    let &[.., low, high, _] = file.get(start..)?.first_chunk::<7>()?;
    let end = start + 7 + usize::from(u16::from_le_bytes([low, high]));
    let has_room_for_a_header = end % WAL_BLOCK_BYTES + 7 <= WAL_BLOCK_BYTES;
    Some(if has_room_for_a_header { end } else { end.next_multiple_of(WAL_BLOCK_BYTES) })
}

fn end_of_frame(file: &[u8], start: usize) -> Option<usize> {
    let header = file.get(start..)?.first_chunk::<32>()?;
    let has_the_files_salt = header[4..12] == file[4..12];
    let length = u32::from_be_bytes(*header.last_chunk()?) as usize;
    has_the_files_salt.then_some(start + header.len() + length)
}

fn files_ending(dir: &Path, end: &'static str) -> impl Iterator<Item = PathBuf> + use<> {
    files_under(dir).into_iter().filter(move |path| path.extension().is_some_and(|it| it == end))
}

/// Overwrites bytes in place, so that a process that has the file open sees the change.
pub fn overwrite(path: &Path, at: usize, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, at as u64).unwrap();
}

pub fn flip_bit(path: &Path, at: usize, bit: u8) {
    overwrite(path, at, &[fs::read(path).unwrap()[at] ^ 1 << bit]);
}
