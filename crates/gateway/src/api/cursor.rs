//! A cursor as clients get it: a name in hexadecimal, and numbers, each after an `@`.

use asofkv_commands::Refusal;
use bytes::Bytes;

pub fn encode(name: &[u8], numbers: impl IntoIterator<Item = u64>) -> String {
    let name = name.iter().map(|byte| format!("{byte:02x}"));
    name.chain(numbers.into_iter().map(|number| format!("@{number}"))).collect()
}

/// An empty cursor has neither.
pub fn decode(cursor: &str) -> Result<(Bytes, Vec<u64>), Refusal> {
    const MAX_NUMBERS: usize = 3;
    let mut parts = cursor.splitn(1 + MAX_NUMBERS, '@');
    let byte = |pair: &[u8]| {
        u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok().filter(|_| pair.len() == 2)
    };
    let name: Option<Bytes> =
        parts.next().unwrap_or_default().as_bytes().chunks(2).map(byte).collect();
    let numbers: Option<Vec<_>> = parts.map(|number| number.parse().ok()).collect();
    name.zip(numbers).ok_or(Refusal::fixed("ERR invalid cursor"))
}
