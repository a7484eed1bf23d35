//! Mutates one record of a snapshot at a time.
//!
//! Each input opens several RocksDB instances, so this target tries few of them. Plain mutations
//! would waste most of those on a wrong length, which ends the import.

use asofkv_fuzz::snapshot::{decode_records, encode_records};
use asofkv_store::encoding::put_varint;
use libfuzzer_sys::fuzzer_mutate;

/// The options and the format number.
const HEADER_BYTES: usize = 2;

/// Changes the first `len` bytes of `input` in place, and returns their new length.
pub fn mutate(input: &mut [u8], len: usize, max_len: usize, random: u32) -> usize {
    let (header, records) = input[..len].split_at(len.min(HEADER_BYTES));
    let mut records = decode_records(records);
    let [choice, index, place, shift] = random.to_le_bytes().map(usize::from);
    // Choosing the table first gives the few records of the small tables their share.
    let (kind, table) = (choice % 32, (choice / 32) as u8);
    let in_table = Vec::from_iter((0..records.len()).filter(|&at| records[at].table == table));
    if in_table.is_empty() || kind == 0 {
        return fuzzer_mutate(input, len, max_len);
    }
    let index = in_table[index % in_table.len()];
    match kind {
        1..=2 => drop(records.remove(index)),
        3 => records[index].table = (place % 8) as u8,
        4..=5 => records[index].value = records[in_table[place % in_table.len()]].value.clone(),
        6..=10 => mutate_bytes(&mut records[index].key),
        11..=20 => put_large_number(&mut records[index].value, place, shift),
        _ => mutate_bytes(&mut records[index].value),
    }
    let mutated = [header, &encode_records(&records)].concat();
    let len = mutated.len().min(max_len);
    input[..len].copy_from_slice(&mutated[..len]);
    len
}

fn mutate_bytes(bytes: &mut Vec<u8>) {
    let (len, max_len) = (bytes.len(), bytes.len() + 16);
    bytes.resize(max_len, 0);
    let len = fuzzer_mutate(bytes, len, max_len);
    bytes.truncate(len);
}

/// Replaces a varint with a large one, which takes more changed bytes than a plain mutation makes.
fn put_large_number(bytes: &mut Vec<u8>, place: usize, shift: usize) {
    // Most records have their numbers at the start, so half of the places are there.
    let start = if place < 128 { place % 16 } else { place } % bytes.len().max(1);
    let last = bytes[start..].iter().position(|&byte| byte < 0x80);
    let mut number = Vec::new();
    put_varint(&mut number, if shift < 64 { u64::MAX } else { u64::MAX >> (shift % 48) });
    bytes.splice(start..last.map_or(bytes.len(), |last| start + last + 1), number);
}
