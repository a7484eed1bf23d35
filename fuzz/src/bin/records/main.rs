//! Fuzzes the decoders of the records in the store's tables.
//!
//! An input's first byte chooses a decoder from [`CHECKS`], and the rest is the record.

#![no_main]

mod contents;
mod tables;

// The decoders are private to the store, and this target uses only a part of their modules.
#[allow(dead_code, unused_imports)]
#[path = "../../../../crates/store/src"]
mod store {
    pub mod model;
    pub mod disk {
        pub mod extent;
        pub mod layout;
        pub mod timeline;
    }
}

use asofkv_fuzz::snapshot::{Record, fixture_records};
use asofkv_fuzz::{within_memory, write_seeds};
use libfuzzer_sys::fuzz_target;

use self::store::{disk, model};

/// The densest records are a list's members, with a tree node for every four bytes. The checks hold
/// a few copies.
const MEMORY_PER_BYTE: usize = 256;

/// Decodes a record and checks the result. It returns an error if the decoder refuses the record.
type Check = fn(&[u8]) -> model::Result<()>;

const CHECKS: [Check; 13] = [
    contents::version,
    contents::member,
    contents::extent,
    contents::extent_key,
    contents::index_block,
    tables::index_position,
    tables::watermarks,
    tables::store_state,
    tables::counters,
    tables::scan_key,
    tables::dead_key,
    tables::manifest_entry,
    tables::segment_name,
];

/// Offers every key, value and version of the fixture to every decoder, and keeps what it accepts.
fn seeds() -> Vec<Vec<u8>> {
    let mut records = Vec::new();
    for Record { key, value, .. } in fixture_records() {
        if let Ok(block) = disk::extent::VersionBlock::decode(&value) {
            records.extend(block.versions.iter().map(|(version, _)| version.record().to_vec()));
        }
        records.extend([key, value]);
    }
    let marks = [(b"".into(), model::Timestamp(5)), (b"a:".into(), model::Timestamp(9))];
    records.push(model::Watermarks::from_iter(marks).encode());
    records.push(model::SegmentId { term: 1, serial: 2 }.to_string().into());

    let mut seeds = Vec::new();
    for (number, check) in (0..).zip(CHECKS) {
        let accepted = records.iter().filter(|record| check(record).is_ok());
        seeds.extend(accepted.map(|record| [&[number], &record[..]].concat()));
        assert_eq!(seeds.last().map(|seed| seed[0]), Some(number), "a decoder has no seed");
    }
    seeds
}

fuzz_target!(init: write_seeds(seeds()), |input| {
    let Some((&number, record)) = input.split_first() else { return };
    let check = CHECKS[usize::from(number) % CHECKS.len()];
    if let Err(error) = within_memory(MEMORY_PER_BYTE * record.len(), || check(record)) {
        assert!(matches!(error, model::Error::Damaged(_) | model::Error::NewerFormat { .. }));
    }
});
