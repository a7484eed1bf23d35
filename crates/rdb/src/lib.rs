//! Encodes and decodes Redis's formats: the payloads of `DUMP` and `FUNCTION DUMP`, RDB files, and
//! the stream of commands that a master sends to its replicas.
//!
//! This crate knows nothing about commands or the store. It reads the formats of Redis 6.0 to 8.8
//! and of Valkey 9.1, and writes those of a [`Target`]. It trusts nothing in its input. The `rdb`
//! crate lacks the newer of these formats, and cannot write.
//!
//! - `read/` and `write/` handle one value.
//! - `packed/` and `lzf` handle the containers and the compression inside a value.
//! - `footer` handles the version and the checksum that make a value a payload.
//! - `file/` handles the records around the values of a file.
//! - `replication` splits a replication stream into commands.

#![deny(clippy::unwrap_used, clippy::expect_used)]

mod budget;
mod error;
mod file;
mod footer;
mod format;
mod input;
mod lzf;
mod packed;
mod read;
mod replication;
mod target;
mod value;
mod write;

pub use error::Error;
pub use file::{Checksum, Entry, FileError, FileReader, FileWriter, Record};
pub use replication::ReplicatedCommand;
pub use target::Target;
pub use value::{Consumer, Field, Group, Pending, Stream, Value};
pub use write::Part;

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
    let has_deadlines = Part::whole(value).earliest_deadline_ms.is_some();
    dump_for(value, if has_deadlines { Target::Redis7_4 } else { Target::Redis7_0 })
}

/// Like [`dump`], in the format of another server. It leaves out what that server cannot hold.
pub fn dump_for(value: &Value, target: Target) -> Vec<u8> {
    let (mut writer, whole) = (Writer::default(), Part::whole(value));
    writer.raw(&[write::code(value, &whole, target)]);
    write::value(&mut writer, value, &whole, target);
    footer::append(writer.finish(), target.version())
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
    reader.omitted.map_or(Ok(()), |what| Err(Error::Unsupported(what)))?;
    read::check(&value)?;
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
