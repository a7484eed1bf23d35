//! Encodes one value, whatever framing surrounds it.
//!
//! Collections take the plain layouts, which every server reads and then packs by its own settings.

mod stream;
mod writer;

pub use writer::Writer;

use crate::format::code;
use crate::{Field, Target, Value};

/// Redis keeps a field's deadline in 48 bits, and refuses a later one.
const LATEST_DEADLINE_MS: i64 = (1 << 48) - 1;

/// Says which part of a collection a [`Value`] is, so that a large one can be written in parts. A
/// stream's counters and groups are taken from its last part.
#[derive(Clone, Copy, Debug, Default)]
pub struct Part {
    /// How many members the earlier parts have.
    pub start: usize,
    /// How many members all the parts have.
    pub total: usize,
    /// The earliest deadline in any part of a hash.
    pub earliest_deadline_ms: Option<i64>,
    /// The id of a stream's first entry.
    pub first_id: u128,
    /// For a stream of several parts, the entries in each node. `start` must be a multiple of it.
    pub node_entries: Option<usize>,
}

impl Part {
    pub fn whole(value: &Value) -> Self {
        let mut whole = Self { total: value.members(), ..Self::default() };
        match value {
            Value::Hash(fields) => {
                whole.earliest_deadline_ms = fields.iter().filter_map(|it| it.deadline_ms).min();
            }
            Value::Stream(stream) => whole.first_id = stream.entries.first().map_or(0, |it| it.0),
            _ => {}
        }
        whole
    }

    /// The earliest deadline, if the target gets any.
    fn earliest_for(&self, target: Target) -> Option<i64> {
        self.earliest_deadline_ms.filter(|_| target.holds_field_deadlines()).map(clamped)
    }
}

/// Returns the code of the layout that [`value`] writes.
pub fn code(value: &Value, part: &Part, target: Target) -> u8 {
    match value {
        Value::String(_) => code::STRING,
        Value::List(_) => code::LIST,
        Value::Set(_) => code::SET,
        Value::SortedSet(_) => code::SORTED_SET,
        Value::Hash(_) if part.earliest_for(target).is_none() => code::HASH,
        Value::Hash(_) if target == Target::Valkey9 => code::VALKEY_HASH_DEADLINES,
        Value::Hash(_) => code::REDIS_HASH_DEADLINES,
        Value::Stream(_) if target == Target::Redis7_0 => code::STREAM_2,
        Value::Stream(_) => code::STREAM_3,
    }
}

/// Writes a value, or a part of one, without its code.
pub fn value(writer: &mut Writer, value: &Value, part: &Part, target: Target) {
    let begin = |writer: &mut Writer| {
        if part.start == 0 {
            writer.length(part.total as u64);
        }
    };
    match value {
        Value::String(string) => writer.string(string),
        Value::List(strings) | Value::Set(strings) => {
            begin(writer);
            strings.iter().for_each(|string| writer.string(string));
        }
        Value::SortedSet(members) => {
            begin(writer);
            for (member, score) in members {
                writer.string(member);
                writer.raw(&score.to_le_bytes());
            }
        }
        Value::Hash(fields) => {
            let earliest = part.earliest_for(target);
            if let (Some(earliest), 0, Target::Redis7_4) = (earliest, part.start, target) {
                writer.time(earliest);
            }
            begin(writer);
            fields.iter().for_each(|it| field(writer, it, earliest, target));
        }
        Value::Stream(stream) => stream::write(writer, stream, part, target),
    }
}

fn field(writer: &mut Writer, field: &Field, earliest: Option<i64>, target: Target) {
    let deadline = field.deadline_ms.map(clamped);
    if let (Some(earliest), Target::Redis7_4) = (earliest, target) {
        writer.length(deadline.map_or(0, |time| time.abs_diff(earliest) + 1));
    }
    writer.string(&field.name);
    writer.string(&field.value);
    if let (Some(_), Target::Valkey9) = (earliest, target) {
        writer.time(deadline.unwrap_or(-1));
    }
}

/// Returns the nearest deadline that Redis can hold. To Redis, 0 means that there is none.
fn clamped(deadline_ms: i64) -> i64 {
    deadline_ms.clamp(1, LATEST_DEADLINE_MS)
}
