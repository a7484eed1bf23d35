//! Fuzzes the reader of archive segments.
//!
//! An input that starts with a segment's magic number is a file, whose checksums are corrected
//! before it is read. Any other input is the uncompressed contents of a block, because mutations of
//! LZ4 seldom leave entries that can be decoded.

#![no_main]

// The format is private to the store, and this target uses only a part of these modules.
#[allow(dead_code, unused_imports)]
#[path = "../../../crates/store/src"]
mod store {
    pub mod model;
    pub mod archive {
        pub mod format;
    }
    pub mod disk {
        mod extent;
        pub use self::extent::{BlockLocation, VersionBlock};
    }
}

use asofkv_fuzz::{LZ4_EXPANSION, fixture_segments, within_memory, write_seeds};
use libfuzzer_sys::fuzz_target;

use self::disk::{BlockLocation, VersionBlock};
use self::model::encoding::put_bytes;
use self::model::{Error, Hash, Result, Segment, SegmentId, Timestamp};
use self::store::archive::format::{SegmentBuilder, SegmentEntry, block_entries};
use self::store::archive::format::{decode_block, find_version_block, segment_blocks};
use self::store::{disk, model};

const MAGIC: &[u8] = b"ASOFKVSG";
const ID: SegmentId = SegmentId { term: 3, serial: 5 };

/// Returns the entry that the manifest would have for this file.
fn manifest_entry(id: SegmentId, file: &[u8]) -> Segment {
    let hash = Hash(blake3::hash(file).into());
    Segment { id, bytes: file.len() as u64, through: Timestamp::NEVER, hash }
}

/// Gives each block the checksum that `docs/formats.md` specifies.
fn with_checksums(file: &[u8]) -> Vec<u8> {
    let mut corrected = file.to_vec();
    for (location, stored) in segment_blocks(&manifest_entry(ID, file), file).unwrap_or_default() {
        if let Some((compressed, _)) = stored.split_last_chunk::<32>() {
            let place = [ID.term, ID.serial, location.offset].map(u64::to_be_bytes).concat();
            let start = location.offset as usize + compressed.len();
            let checksum = blake3::hash(&[&place, compressed].concat());
            corrected[start..start + 32].copy_from_slice(checksum.as_bytes());
        }
    }
    corrected
}

fn file_of_block(block: &[u8]) -> Vec<u8> {
    let (_, mut file) = SegmentBuilder::new(ID).finish(Timestamp::NEVER);
    put_bytes(&mut file, &[lz4_flex::compress_prepend_size(block), vec![0; 32]].concat());
    with_checksums(&file)
}

/// Returns a file's uncompressed blocks.
fn read(id: SegmentId, file: &[u8]) -> Result<Vec<Vec<u8>>> {
    let read_block = |(location, stored): (BlockLocation, &[u8])| {
        // A historical read fetches the block by its location alone.
        assert_eq!(stored, &file[location.offset as usize..][..location.len as usize]);
        let block = within_memory(LZ4_EXPANSION * stored.len(), || decode_block(location, stored))?;
        let elsewhere = BlockLocation { offset: location.offset + 1, ..location };
        assert!(decode_block(elsewhere, stored).is_err());
        Ok(block)
    };
    segment_blocks(&manifest_entry(id, file), file)?.into_iter().map(read_block).collect()
}

fn check_block(block: &[u8]) -> Result<()> {
    let entries = block_entries(block).collect::<Result<Vec<_>>>()?;
    let mut builder = SegmentBuilder::new(ID);
    entries.iter().for_each(|&entry| builder.add(entry));
    let (segment, file) = builder.finish(Timestamp::NEVER);
    assert_eq!(segment, manifest_entry(ID, &file));
    let rebuilt = read(ID, &file).unwrap().concat();
    let fields = |SegmentEntry { chain, until, version_block }: SegmentEntry<'_>| {
        (
            chain.key.db,
            chain.key.name.to_vec(),
            chain.member.to_vec(),
            until,
            version_block.to_vec(),
        )
    };
    let found = block_entries(&rebuilt).map(|entry| fields(entry.unwrap()));
    assert!(found.eq(entries.iter().copied().map(fields)));

    for (index, entry) in entries.iter().enumerate().take(16) {
        let Ok(expected) = VersionBlock::decode(entry.version_block) else { continue };
        let starts_at = expected.first().timestamp;
        let found = find_version_block(block, entry.chain, starts_at);
        let overlaps = |it: &SegmentEntry<'_>| it.chain == entry.chain && it.until > starts_at;
        if entries.iter().position(overlaps) == Some(index) {
            assert_eq!(found.unwrap().versions, expected.versions);
        }
    }
    Ok(())
}

fn check(input: &[u8]) {
    let blocks = if input.starts_with(MAGIC) {
        read(ID, &with_checksums(input))
    } else {
        read(ID, &file_of_block(input)).inspect(|blocks| assert_eq!(blocks, &[input]))
    };
    match blocks.and_then(|blocks| blocks.iter().try_for_each(|block| check_block(block))) {
        Ok(()) | Err(Error::Segment(ID, _) | Error::Damaged(_)) => {}
        Err(other) => panic!("{other}"),
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (name, file) in fixture_segments() {
        seeds.extend(read(SegmentId::from_file_name(&name).unwrap(), &file).unwrap());
        // Without this, the target could stop at the checksums and find nothing.
        assert!(read(ID, &file).is_err() && read(ID, &with_checksums(&file)).is_ok());
        seeds.push(file);
    }
    seeds
}

fuzz_target!(init: write_seeds(seeds()), |input| check(input));
