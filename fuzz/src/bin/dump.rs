//! Fuzzes the decoder of `DUMP` payloads. An input is a payload without its checksum.

#![no_main]

use asofkv_fuzz::{within_memory, write_seeds};
use asofkv_rdb::{dump, restore, restore_libraries};
use crc_fast::CrcAlgorithm;
use libfuzzer_sys::fuzz_target;

const MAX_BYTES: usize = 64 << 10;

fn check(input: &[u8]) {
    let checksum = crc_fast::checksum(CrcAlgorithm::Crc64Redis, input);
    let payload = [input, &checksum.to_le_bytes()].concat();
    let _ = within_memory(4 * MAX_BYTES, || restore_libraries(&payload, MAX_BYTES));
    if let Ok(value) = within_memory(4 * MAX_BYTES, || restore(&payload, MAX_BYTES)) {
        // The first encoding may drop what Redis's format cannot hold, so two are compared.
        let encoded = dump(&value);
        assert_eq!(dump(&restore(&encoded, usize::MAX).unwrap()), encoded);
    }
}

/// Returns the payloads that the crate's tests have recorded from real servers.
fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let lines = include_str!("../../../crates/rdb/tests/codec/payloads.txt").lines();
    let records = lines.filter(|line| !line.starts_with('#'));
    records.filter_map(|line| line.rsplit_once(", ")).map(|(_, hex)| {
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        (0..hex.len() - 16).step_by(2).map(byte).collect()
    })
}

fuzz_target!(init: write_seeds(seeds()), |input| check(input));
