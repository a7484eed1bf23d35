//! The end of every `DUMP` payload: a version of 2 bytes, and a CRC-64 of all that precedes it.

use crc_fast::CrcAlgorithm;

use crate::Error;
use crate::format::Dialect;

fn checksum(bytes: &[u8]) -> [u8; 8] {
    crc_fast::checksum(CrcAlgorithm::Crc64Redis, bytes).to_le_bytes()
}

pub fn append(mut body: Vec<u8>, version: u16) -> Vec<u8> {
    body.extend(version.to_le_bytes());
    body.extend(checksum(&body));
    body
}

/// Checks the footer, and returns what precedes it.
pub fn strip(payload: &[u8]) -> Result<(&[u8], Dialect), Error> {
    let (covered, stored) = payload.split_last_chunk().ok_or(Error::Footer)?;
    let (body, version) = covered.split_last_chunk().ok_or(Error::Footer)?;
    let dialect = Dialect::of(u16::from_le_bytes(*version)).ok_or(Error::Footer)?;
    if checksum(covered) == *stored { Ok((body, dialect)) } else { Err(Error::Footer) }
}
