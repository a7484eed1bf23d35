//! Tests of the codec through its public functions.

mod against_redis;
mod files;
mod properties;
mod random;
mod recorded;
mod refusals;

use asofkv_rdb::Value;
use crc_fast::CrcAlgorithm;

const NO_LIMIT: usize = usize::MAX;

/// Returns a payload with a correct checksum.
fn sealed(body: &[u8], version: u16) -> Vec<u8> {
    let mut payload = [body, &version.to_le_bytes()].concat();
    payload.extend(crc_fast::checksum(CrcAlgorithm::Crc64Redis, &payload).to_le_bytes());
    payload
}

/// Returns a payload's body and version.
fn unsealed(payload: &[u8]) -> (&[u8], u16) {
    let (body, footer) = payload.split_at(payload.len() - 10);
    (body, u16::from_le_bytes([footer[0], footer[1]]))
}

/// Decodes hexadecimal digits, and ignores spaces.
fn hex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

fn words(text: &str) -> Vec<Vec<u8>> {
    text.split(' ').map(Vec::from).collect()
}

/// Sorts the collections whose order has no meaning.
fn sorted(mut value: Value) -> Value {
    match &mut value {
        Value::Set(members) => members.sort(),
        Value::SortedSet(members) => members.sort_by(|a, b| a.0.cmp(&b.0)),
        Value::Hash(fields) => fields.sort_by(|a, b| a.name.cmp(&b.name)),
        Value::String(_) | Value::List(_) | Value::Stream(_) => {}
    }
    value
}
