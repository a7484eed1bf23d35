//! Tells a torn tail of RocksDB's write-ahead log (WAL) from damage to what had been synced.
//!
//! A crash can leave the last write incomplete. That write was never acknowledged, so the node can
//! start without it. None of RocksDB's recovery modes tells that case from damage: each either
//! drops all that follows some kinds of bad record, or refuses some torn tails. So the files are
//! checked here first. A bad record is damage if the start of a later write follows it.
//!
//! The format is described at
//! <https://github.com/facebook/rocksdb/wiki/Write-Ahead-Log-File-Format>.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use asofkv_replication::{Error, Result};

const BLOCK_BYTES: usize = 32 << 10;
/// A checksum, a length and a type.
const HEADER_BYTES: usize = 7;
/// A write batch starts with its first sequence number and its count of operations.
const BATCH_HEADER_BYTES: usize = 12;
/// RocksDB's sequence numbers have 56 bits.
const SEQUENCE_LIMIT: u64 = 1 << 56;

/// The record types. A batch that crosses blocks is split into first, middle and last records.
const FULL: u8 = 1;
const FIRST: u8 = 2;
const LAST: u8 = 4;

/// Fails if a WAL file of the database in `dir` is damaged anywhere but in its last write.
pub fn check(dir: &Path) -> Result<()> {
    let mut scan = Scan::default();
    for path in wal_files(dir).map_err(Error::file(dir))? {
        let file = File::open(&path).map_err(Error::file(&path))?;
        scan.read_file(file, &path).map_err(Error::file(&path))?;
        if let Some(BadRecord { place, is_damage: true }) = scan.bad_record {
            return Err(Error::LostLog(format!(
                "is damaged {place}, and later writes follow the damage"
            )));
        }
    }
    Ok(())
}

/// Returns the WAL files, oldest first.
fn wal_files(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir).into_iter().flatten() {
        let path = entry?.path();
        let number = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".log"));
        files.extend(number.and_then(|it| it.parse::<u64>().ok()).map(|it| (it, path.clone())));
    }
    files.sort();
    Ok(files.into_iter().map(|(_, path)| path).collect())
}

#[derive(Default)]
struct Scan {
    /// The sequence number after the last complete batch.
    next_sequence: u64,
    /// As much of the current batch's header as has been read.
    batch_header: Vec<u8>,
    bad_record: Option<BadRecord>,
}

struct BadRecord {
    place: String,
    is_damage: bool,
}

impl Scan {
    fn read_file(&mut self, mut file: impl Read, path: &Path) -> io::Result<()> {
        let mut block = Vec::with_capacity(BLOCK_BYTES);
        for block_start in (0..).step_by(BLOCK_BYTES) {
            block.clear();
            if file.by_ref().take(BLOCK_BYTES as u64).read_to_end(&mut block)? == 0 {
                break;
            }
            let mut at = 0;
            // A remainder that is shorter than a header is padding.
            while at + HEADER_BYTES <= block.len() {
                at += self.step(&block[at..], || {
                    format!("at byte {} of {}", block_start + at, path.display())
                });
            }
        }
        Ok(())
    }

    /// Looks at the rest of a block, and returns how many bytes to move on by.
    fn step(&mut self, bytes: &[u8], place: impl FnOnce() -> String) -> usize {
        if let Some(bad) = &mut self.bad_record {
            match batch_start(bytes) {
                Some(sequence) if sequence > self.next_sequence => bad.is_damage = true,
                // A later process dropped the torn write, and continued in a new file.
                Some(sequence) if sequence == self.next_sequence && !bad.is_damage => {
                    self.bad_record = None;
                    return 0;
                }
                _ => {}
            }
            return if bad.is_damage { bytes.len() } else { 1 };
        }
        let Some((kind, payload)) = record(bytes) else {
            self.bad_record = Some(BadRecord { place: place(), is_damage: false });
            return 1;
        };
        if matches!(kind, FULL | FIRST) {
            self.batch_header.clear();
        }
        let missing = BATCH_HEADER_BYTES - self.batch_header.len();
        self.batch_header.extend(payload.iter().take(missing));
        if let (FULL | LAST, Some((sequence, count))) = (kind, batch_header(&self.batch_header)) {
            self.next_sequence = sequence + u64::from(count);
        }
        HEADER_BYTES + payload.len()
    }
}

/// The type and payload of the record at the start of `bytes`, if its checksum is right.
fn record(bytes: &[u8]) -> Option<(u8, &[u8])> {
    let [c0, c1, c2, c3, l0, l1, kind] = *bytes.first_chunk()?;
    let covered =
        bytes.get(HEADER_BYTES - 1..HEADER_BYTES + usize::from(u16::from_le_bytes([l0, l1])))?;
    (masked_crc(covered) == u32::from_le_bytes([c0, c1, c2, c3])).then(|| (kind, &covered[1..]))
}

fn masked_crc(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes).rotate_right(15).wrapping_add(0xa282_ead8)
}

/// The first sequence number of the batch that starts at `bytes`, if one does. This is tried at
/// every offset, so the checksum comes last.
fn batch_start(bytes: &[u8]) -> Option<u64> {
    let (sequence, _) = batch_header(bytes.get(HEADER_BYTES..)?)?;
    let is_plausible = matches!(bytes[HEADER_BYTES - 1], FULL | FIRST) && sequence < SEQUENCE_LIMIT;
    (is_plausible && record(bytes)?.1.len() >= BATCH_HEADER_BYTES).then_some(sequence)
}

fn batch_header(bytes: &[u8]) -> Option<(u64, u32)> {
    let (sequence, rest) = bytes.split_first_chunk()?;
    Some((u64::from_le_bytes(*sequence), u32::from_le_bytes(*rest.first_chunk()?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A WAL that RocksDB wrote, with some records that span blocks, and where its last write
    /// starts.
    fn real_wal() -> (Vec<u8>, usize) {
        let dir = tempfile::tempdir().unwrap();
        let db = rocksdb::DB::open_default(dir.path()).unwrap();
        let read = || fs::read(&wal_files(dir.path()).unwrap()[0]).unwrap();
        for size in [10, 70_000, 0, 300, 28_000, 5] {
            db.put("key", vec![7; size]).unwrap();
        }
        let last_write = read().len();
        db.put("key", vec![7; 40_000]).unwrap();
        (read(), last_write)
    }

    fn is_damaged(files: &[&[u8]]) -> bool {
        let mut scan = Scan::default();
        files.iter().for_each(|file| scan.read_file(*file, Path::new("test")).unwrap());
        scan.bad_record.is_some_and(|bad| bad.is_damage)
    }

    #[test]
    fn a_flipped_bit_or_a_zeroed_header_is_damage_unless_it_is_in_the_last_write() {
        let (wal, last_write) = real_wal();
        assert!(!is_damaged(&[&wal]));
        for at in
            (0..60).chain((60..wal.len()).step_by(997)).chain(last_write - 40..last_write + 20)
        {
            let mut flipped = wal.clone();
            flipped[at] ^= 1 << (at % 8);
            assert_eq!(is_damaged(&[&flipped]), at < last_write, "at {at}");
        }
        let mut zeroed = wal;
        zeroed[..HEADER_BYTES].fill(0);
        assert!(is_damaged(&[&zeroed]));
    }

    #[test]
    fn a_torn_last_write_is_not_damage_whichever_part_of_it_is_lost() {
        let (wal, last_write) = real_wal();
        for at in (last_write..wal.len()).step_by(1499) {
            let (mut padded, mut holed) = (wal.clone(), wal.clone());
            padded[at..].fill(0);
            holed[last_write..at].fill(0);
            assert!(
                [&wal[..at], &padded, &holed].iter().all(|torn| !is_damaged(&[torn])),
                "at {at}"
            );
        }
    }

    #[test]
    fn a_bad_tail_is_damage_if_the_next_file_does_not_continue_from_before_it() {
        let (wal, last_write) = real_wal();
        let next_file = &wal[last_write..][..BLOCK_BYTES - last_write % BLOCK_BYTES];
        assert!(!is_damaged(&[&wal[..last_write + 100], next_file]));
        assert!(is_damaged(&[&wal[..last_write - 3], next_file]));
    }
}
