//! Encodes one value, whatever framing surrounds it.
//!
//! Collections take the plain layouts, which every server reads and then packs by its own settings.

mod stream;
mod writer;

pub use writer::Writer;

use crate::format::{REDIS_7_0, REDIS_7_4, code};
use crate::{Field, Value};

/// Redis keeps a field's deadline in 48 bits, and refuses a later one.
const LATEST_DEADLINE_MS: i64 = (1 << 48) - 1;

/// Returns the code of the layout that [`value`] writes, and the version that a reader must know.
pub fn code_and_version(value: &Value) -> (u8, u16) {
    match value {
        Value::String(_) => (code::STRING, REDIS_7_0),
        Value::List(_) => (code::LIST, REDIS_7_0),
        Value::Set(_) => (code::SET, REDIS_7_0),
        Value::SortedSet(_) => (code::SORTED_SET, REDIS_7_0),
        Value::Hash(fields) if earliest_deadline(fields).is_some() => {
            (code::REDIS_HASH_DEADLINES, REDIS_7_4)
        }
        Value::Hash(_) => (code::HASH, REDIS_7_0),
        Value::Stream(_) => (code::STREAM_2, REDIS_7_0),
    }
}

/// Writes a value without its code.
pub fn value(writer: &mut Writer, value: &Value) {
    match value {
        Value::String(string) => writer.string(string),
        Value::List(strings) | Value::Set(strings) => {
            writer.sequence(strings, |writer, string| writer.string(string));
        }
        Value::SortedSet(members) => writer.sequence(members, |writer, (member, score)| {
            writer.string(member);
            writer.raw(&score.to_le_bytes());
        }),
        Value::Hash(fields) => hash(writer, fields),
        Value::Stream(stream) => stream::write(writer, stream),
    }
}

fn hash(writer: &mut Writer, fields: &[Field]) {
    let earliest = earliest_deadline(fields);
    if let Some(earliest) = earliest {
        writer.time(earliest);
    }
    writer.sequence(fields, |writer, field| {
        if let Some(earliest) = earliest {
            writer.length(deadline(field).map_or(0, |time| time.abs_diff(earliest) + 1));
        }
        writer.string(&field.name);
        writer.string(&field.value);
    });
}

fn earliest_deadline(fields: &[Field]) -> Option<i64> {
    fields.iter().filter_map(deadline).min()
}

/// Returns the nearest deadline that Redis can hold. To Redis, 0 means that there is none.
fn deadline(field: &Field) -> Option<i64> {
    field.deadline_ms.map(|time| time.clamp(1, LATEST_DEADLINE_MS))
}
