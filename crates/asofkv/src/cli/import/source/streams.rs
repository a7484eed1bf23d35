//! Builds a stream from the replies of `XRANGE` and `XINFO STREAM … FULL`.

use std::collections::HashMap;

use anyhow::{Context, Result};
use asofkv_rdb::{Consumer, Group, Pending, Stream};
use redis::{FromRedisValue, Value};

use super::reader::parse;

fn id(text: String) -> Result<u128> {
    let (millis, sequence) = text.split_once('-').context("an entry's id is malformed")?;
    Ok(u128::from(millis.parse::<u64>()?) << 64 | u128::from(sequence.parse::<u64>()?))
}

pub fn with_entries(reply: Value) -> Result<Stream> {
    let entry = |entry| parse(entry).and_then(|(text, words)| Ok((id(text)?, words)));
    let entries = parse::<Vec<Value>>(reply)?.into_iter().map(entry).collect::<Result<Vec<_>>>()?;
    let (last_id, entries_added) = (entries.last().map_or(0, |(id, _)| *id), entries.len() as u64);
    Ok(Stream { entries, last_id, entries_added, ..Stream::default() })
}

/// Adds the counters and the groups, or else says that they have been left out. `info` asks for them
/// with a `COUNT`, which limits the pending entries too.
pub fn add_state(
    stream: &mut Stream,
    info: &mut dyn FnMut(u64) -> Result<Value>,
) -> Result<Option<&'static str>> {
    let mut count = 1;
    loop {
        match read_state(stream, info(count)?) {
            Ok(most_pending) if most_pending > count => count = most_pending + most_pending / 8,
            Ok(_) => return Ok(None),
            Err(_) => {
                return Ok(Some("its last id and any consumer groups, because XINFO has failed"));
            }
        }
    }
}

/// A map in a reply. A field that an older server lacks is nil.
struct Fields(HashMap<String, Value>);

impl Fields {
    fn take<T: FromRedisValue>(&mut self, name: &str) -> Result<T> {
        parse(self.0.remove(name).unwrap_or_default())
    }

    fn each<T>(
        &mut self,
        name: &str,
        mut convert: impl FnMut(Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.take::<Vec<Value>>(name)?.into_iter().map(|it| convert(Self(parse(it)?))).collect()
    }
}

/// Returns the number of pending entries in the group that has the most.
fn read_state(stream: &mut Stream, reply: Value) -> Result<u64> {
    let (mut info, mut most_pending) = (Fields(parse(reply)?), 0);
    stream.last_id = stream.last_id.max(id(info.take("last-generated-id")?)?);
    stream.max_deleted_id = info.take::<Option<_>>("max-deleted-entry-id")?.map_or(Ok(0), id)?;
    let entries_added = info.take::<Option<u64>>("entries-added")?;
    stream.entries_added = stream.entries_added.max(entries_added.unwrap_or(0));
    stream.groups = info.each("groups", |mut group| {
        most_pending = group.take::<u64>("pel-count")?.max(most_pending);
        Ok(Group {
            name: group.take("name")?,
            last_id: id(group.take("last-delivered-id")?)?,
            entries_read: group.take("entries-read")?,
            consumers: group.each("consumers", consumer)?,
        })
    })?;
    Ok(most_pending)
}

fn consumer(mut fields: Fields) -> Result<Consumer> {
    let pending = |reply| {
        let (text, delivered_ms, deliveries) = parse(reply)?;
        Ok(Pending { id: id(text)?, delivered_ms, deliveries })
    };
    let seen_ms = fields.take("seen-time")?;
    let active_ms = fields.take::<Option<i64>>("active-time")?.unwrap_or(seen_ms);
    Ok(Consumer {
        name: fields.take("name")?,
        seen_ms,
        active_ms: Some(active_ms).filter(|&ms| ms >= 0),
        pending: fields
            .take::<Vec<Value>>("pending")?
            .into_iter()
            .map(pending)
            .collect::<Result<_>>()?,
    })
}
