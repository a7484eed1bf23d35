//! A frame, which is one record of a log file with the header that protects it.
//!
//! ```text
//! CRC-32C of the rest (4) | salt (8) | sequence (8) | synced (8) | length (4) | LogRecord
//! ```

use asofkv_proto::internal::{LogRecord, log_record::Record};
use asofkv_replication::{Error, Result};
use bytes::Bytes;
use prost::Message;

const CHECKSUM_BYTES: usize = 4;
pub const HEADER_BYTES: usize = CHECKSUM_BYTES + 28;

#[derive(Clone, Copy)]
pub struct Header {
    /// A random number that is chosen for each use of a file. It tells a frame from what an earlier
    /// use left in the file, and from a client's value that looks like a frame.
    pub salt: u64,
    /// The frames of a log are numbered consecutively, across its files.
    pub sequence: u64,
    /// This frame cannot have reached the disk before the frames up to this number were durable.
    pub synced: u64,
}

/// Appends a frame to `out`.
pub fn encode(header: Header, record: &LogRecord, out: &mut Vec<u8>) {
    let (start, record_bytes) = (out.len(), record.encoded_len());
    out.reserve(HEADER_BYTES + record_bytes);
    out.extend([0; CHECKSUM_BYTES]);
    for number in [header.salt, header.sequence, header.synced] {
        out.extend(number.to_be_bytes());
    }
    out.extend((record_bytes as u32).to_be_bytes());
    record.encode_raw(out);
    let (checksum, rest) = out[start..].split_at_mut(CHECKSUM_BYTES);
    checksum.copy_from_slice(&crc_fast::crc32_iscsi(rest).to_be_bytes());
}

/// Reads the header at the start of `bytes`, and the size of its whole frame. Neither is verified.
pub fn peek(bytes: &[u8]) -> Option<(Header, usize)> {
    let mut rest = bytes.get(CHECKSUM_BYTES..)?;
    let mut number = || Some(u64::from_be_bytes(*rest.split_off(..8)?.first_chunk()?));
    let header = Header { salt: number()?, sequence: number()?, synced: number()? };
    Some((header, HEADER_BYTES + u32::from_be_bytes(*rest.first_chunk()?) as usize))
}

/// Returns the header of the frame at the start of `bytes`, if that frame is complete and intact.
pub fn verify(bytes: &[u8]) -> Option<Header> {
    let (header, frame_bytes) = peek(bytes)?;
    let (checksum, rest) = bytes.get(..frame_bytes)?.split_first_chunk()?;
    (crc_fast::crc32_iscsi(rest) == u32::from_be_bytes(*checksum)).then_some(header)
}

/// Decodes the record of a verified frame.
pub fn decode(frame: Bytes) -> Result<Record> {
    let LogRecord { record } = LogRecord::decode(frame.slice(HEADER_BYTES..))?;
    record.ok_or_else(|| Error::Damaged("a log record is of an unknown kind".to_owned()))
}

/// Iterates over the intact frames with this salt that start anywhere in `bytes`.
pub fn search(bytes: &[u8], salt: u64) -> impl Iterator<Item = Header> {
    let salt = salt.to_be_bytes();
    let salts = memchr::memmem::find_iter(bytes, &salt).into_owned();
    salts.filter_map(|at| verify(&bytes[at.checked_sub(CHECKSUM_BYTES)?..]))
}
