//! Fuzzes what an import reads from a Redis server: an RDB file, and the commands that follow it.

#![no_main]

use asofkv_fuzz::{within_memory, write_seeds};
use asofkv_rdb::{FileReader, ReplicatedCommand};
use libfuzzer_sys::fuzz_target;

const MAX_BYTES: usize = 16 << 10;

fn check(input: &[u8]) {
    within_memory(32 * MAX_BYTES, || {
        if let Ok(mut file) = FileReader::open(input, MAX_BYTES) {
            while let Ok(Some(_)) = file.next_record() {
                assert!(file.position() <= input.len() as u64);
            }
        }
        let (mut rest, mut offset) = (input, 0);
        while let Ok(command) = ReplicatedCommand::read(&mut rest, MAX_BYTES) {
            offset += command.bytes;
            assert_eq!(offset, (input.len() - rest.len()) as u64);
        }
    });
}

/// Returns a command, and a file around each value that has been recorded from a real server.
fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let lines = include_str!("../../../crates/rdb/tests/codec/payloads.txt").lines();
    let records = lines.filter(|line| !line.starts_with('#'));
    let files = records.filter_map(|line| line.rsplit_once(", ")).map(|(_, hex)| {
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let value = Vec::from_iter((0..hex.len() - 20).step_by(2).map(byte));
        let header = format!("REDIS{:04}", byte(hex.len() - 20));
        [header.as_bytes(), b"\xfe\0", &value[..1], b"\x01k", &value[1..], b"\xff", &[0; 8]]
            .concat()
    });
    files.chain([b"*2\r\n$3\r\nDEL\r\n$1\r\nk\r\n".to_vec()])
}

fuzz_target!(init: write_seeds(seeds()), |input| check(input));
