//! The rules that a decoded value must keep, whichever layout it came in.

use crate::error::{Error, ensure};
use crate::{Stream, Value};

/// Replies show a stream's counters as signed integers.
const MAX_COUNTER: u64 = i64::MAX.cast_unsigned();

pub fn check(value: &Value) -> Result<(), Error> {
    match value {
        Value::String(_) => Ok(()),
        Value::List(elements) => ensure(!elements.is_empty(), "a list is empty"),
        Value::Set(members) => {
            ensure(!members.is_empty(), "a set is empty")?;
            ensure(distinct(members.iter()), "a set has a member twice")
        }
        Value::SortedSet(members) => {
            ensure(!members.is_empty(), "a sorted set is empty")?;
            ensure(members.iter().all(|(_, score)| !score.is_nan()), "a score is not a number")?;
            ensure(
                distinct(members.iter().map(|(name, _)| name)),
                "a sorted set has a member twice",
            )
        }
        Value::Hash(fields) => {
            ensure(!fields.is_empty(), "a hash is empty")?;
            let mut deadlines = fields.iter().filter_map(|field| field.deadline_ms);
            ensure(deadlines.all(|time| time >= 0), "a deadline is negative")?;
            ensure(distinct(fields.iter().map(|field| &field.name)), "a hash has a field twice")
        }
        Value::Stream(stream) => check_stream(stream),
    }
}

/// Only the ids of entries are compared with the last id. A group may start beyond it, and in
/// Redis 7.0 `XSETID` can move it below a deleted entry, which may still be pending.
fn check_stream(stream: &Stream) -> Result<(), Error> {
    let mut previous = 0;
    for (id, contents) in &stream.entries {
        ensure(*id > previous, "a stream's ids do not ascend from 0-1")?;
        ensure(!contents.is_empty(), "a stream entry has no fields")?;
        previous = *id;
    }
    ensure(previous <= stream.last_id, "a stream has an entry after its last id")?;
    let possible = stream.entries.len() as u64..=MAX_COUNTER;
    ensure(possible.contains(&stream.entries_added), "a stream's count of added entries is wrong")?;
    ensure(distinct(stream.groups.iter().map(|group| &group.name)), "a stream has a group twice")?;
    for group in &stream.groups {
        ensure(group.entries_read <= Some(MAX_COUNTER), "a group has read too many entries")?;
        let names = group.consumers.iter().map(|consumer| &consumer.name);
        ensure(distinct(names), "a group has a consumer twice")?;
    }
    Ok(())
}

fn distinct<'a>(names: impl Iterator<Item = &'a Vec<u8>>) -> bool {
    let mut names: Vec<_> = names.collect();
    names.sort_unstable();
    names.is_sorted_by(|earlier, later| earlier < later)
}
