//! Fuzzes the reader of backup files. The `restore` target fuzzes what their frames hold.
//!
//! An input is a file, whose checksums are corrected before it is read.

#![no_main]

use asofkv_fuzz::backup_file::{Frame, Reader, Writer};
use asofkv_fuzz::{LZ4_EXPANSION, fixture, within_memory, write_seeds};
use asofkv_replication::Result;
use asofkv_store::{SegmentId, Timestamp};
use libfuzzer_sys::fuzz_target;

const HEADER_BYTES: usize = 20;
/// A frame's kind and length.
const FRAME_HEADER_BYTES: usize = 5;

type Backup = (Timestamp, Vec<Frame>);
/// A [`Frame`] that can be compared: a segment's id, if it is one, and its bytes.
type Payload<'a> = (Option<SegmentId>, &'a Vec<u8>);

/// Gives each whole frame the checksum that `docs/formats.md` specifies.
fn with_checksums(file: &[u8]) -> Vec<u8> {
    let mut corrected = file.to_vec();
    let Some((header, mut rest)) = corrected.split_at_mut_checked(HEADER_BYTES) else {
        return corrected;
    };
    let mut hasher = blake3::Hasher::new();
    hasher.update(header);
    while let Some(&[_kind, length @ ..]) = rest.first_chunk::<FRAME_HEADER_BYTES>()
        && let length = FRAME_HEADER_BYTES + u32::from_be_bytes(length) as usize
        && let Some((frame, after)) = rest.split_at_mut_checked(length)
        && let Some((checksum, after)) = after.split_first_chunk_mut()
    {
        *checksum = hasher.update(frame).finalize().into();
        rest = after;
    }
    corrected
}

fn read(file: &[u8]) -> Result<Backup> {
    let (mut reader, time) = Reader::open(file)?;
    let frames = std::iter::from_fn(|| reader.next().transpose());
    Ok((time, frames.collect::<Result<_>>()?))
}

fn write((time, frames): &Backup) -> Vec<u8> {
    let mut file = Vec::new();
    let mut writer = Writer::start(&mut file, *time).unwrap();
    frames.iter().for_each(|frame| writer.add(frame).unwrap());
    writer.finish().unwrap();
    file
}

fn contents((time, frames): &Backup) -> (Timestamp, Vec<Payload<'_>>) {
    let parts = frames.iter().map(|frame| match frame {
        Frame::Segment(id, bytes) => (Some(*id), bytes),
        Frame::Store(chunk) => (None, chunk),
    });
    (*time, parts.collect())
}

fn check(input: &[u8]) {
    let mut file = with_checksums(input);
    let Ok(backup) = within_memory((LZ4_EXPANSION + 4) * file.len(), || read(&file)) else {
        return;
    };
    assert_eq!(contents(&read(&write(&backup)).unwrap()), contents(&backup));
    assert_eq!(read(input).is_ok(), input == file, "a wrong checksum is accepted");

    // The log time is arbitrary, so it can choose the byte to damage.
    let at = backup.0.0 as usize % file.len();
    assert!(read(&file[..at]).is_err(), "a truncated file is accepted");
    file[at] ^= 1;
    assert!(read(&file).is_err(), "a changed byte is accepted");
}

fn seeds() -> [Vec<u8>; 2] {
    let frames = vec![
        Frame::Segment(SegmentId { term: 1, serial: 2 }, b"segment".into()),
        Frame::Store(b"chunk ".repeat(9)),
    ];
    let seeds = [std::fs::read(fixture("backup")).unwrap(), write(&(Timestamp(7), frames))];
    // Without this, the target could stop at the checksums and find nothing.
    assert!(seeds.iter().all(|file| with_checksums(file) == *file));
    seeds
}

fuzz_target!(init: write_seeds(seeds()), |input| check(input));
