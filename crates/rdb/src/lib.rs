//! Encodes and decodes Redis's serialized values, which are the payloads of `DUMP`, `RESTORE`,
//! `FUNCTION DUMP` and `FUNCTION RESTORE`.
//!
//! This crate knows nothing about commands or the store. It writes the format of Redis 7.0, and
//! reads those of Redis 6.2 to 8.8 and of Valkey 9.1. It trusts nothing in a payload.
//!
//! - `read/` and `write/` handle one value, which is laid out as in an RDB file.
//! - `packed/` and `lzf` handle the containers and the compression inside a value.
//! - `footer` handles the version and the checksum that make a value a payload.

#![deny(clippy::unwrap_used, clippy::expect_used)]

mod budget;
mod error;
mod footer;
mod format;
mod input;
mod lzf;
mod packed;
mod read;
mod value;
mod write;

pub use error::Error;
pub use value::{Consumer, Field, Group, Pending, Stream, Value};

use error::ensure;
use format::{REDIS_7_0, code};
use read::Reader;
use write::Writer;

/// Returns the payload of `DUMP`, without compression. The value must be one that [`restore`] could
/// return.
///
/// - Redis 7.0's format has no place for [`Consumer::active_ms`], so it comes back as `seen_ms`.
/// - A hash with deadlines takes Redis 7.4's format, which Valkey and Redis 7.0 refuse. Its
///   deadlines are clamped to the range from 1 to 2⁴⁸ - 1.
/// - No encoding of a stream's field or value of exactly 16,378, 2,097,146 or 268,435,450 bytes
///   suits every server. This writes Redis 7.0's. Redis 8.8 and Valkey 9.1 refuse that with
///   `sanitize-dump-payload yes`, and otherwise abort when they read the entry.
pub fn dump(value: &Value) -> Vec<u8> {
    let (code, version) = write::code_and_version(value);
    let mut writer = Writer::default();
    writer.raw(&[code]);
    write::value(&mut writer, value);
    footer::append(writer.finish(), version)
}

/// Decodes the payload of `RESTORE`.
///
/// Each string counts towards `max_bytes` with its length and 64 bytes more, and a stream's records
/// count too. Spare capacity and temporary buffers can take a small multiple of that.
pub fn restore(payload: &[u8], max_bytes: usize) -> Result<Value, Error> {
    let (body, dialect) = footer::strip(payload)?;
    let mut reader = Reader::new(body, max_bytes);
    let code = reader.input.byte()?;
    let value = read::value(&mut reader, code, dialect)?;
    ensure(reader.input.rest().is_empty(), "there are bytes after the value")?;
    Ok(value)
}

/// Returns the payload of `FUNCTION DUMP` for the libraries with these sources.
pub fn dump_libraries<'a>(sources: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut writer = Writer::default();
    for source in sources {
        writer.raw(&[code::LIBRARY]);
        writer.string(source);
    }
    footer::append(writer.finish(), REDIS_7_0)
}

/// Returns the sources in a payload of `FUNCTION RESTORE`. `max_bytes` is as for [`restore`].
pub fn restore_libraries(payload: &[u8], max_bytes: usize) -> Result<Vec<Vec<u8>>, Error> {
    let (body, _) = footer::strip(payload)?;
    let mut reader = Reader::new(body, max_bytes);
    let mut sources = Vec::new();
    while let Ok(code) = reader.input.byte() {
        ensure(code == code::LIBRARY, "a record is not a function library")?;
        sources.push(reader.string()?);
    }
    Ok(sources)
}
