//! Checks the fields of a call, and converts them to the types of `asofkv_commands`.

use asofkv_commands::time::TimeArg;
use asofkv_commands::{Refusal, limits};
use asofkv_store::{Db, Timestamp};
use bytes::Bytes;

use super::pb;

const DEFAULT_LIMIT: u32 = 1000;

/// Applies the limit that the RESP parser puts on an argument, so that no oversized field reaches
/// the log.
pub fn bytes(field: &Bytes) -> Result<Bytes, Refusal> {
    if field.len() > limits::VALUE_BYTES {
        return Err(Refusal::fixed("ERR a value is limited to 16 MiB"));
    }
    Ok(field.clone())
}

pub fn text(field: &str) -> Result<Bytes, Refusal> {
    bytes(&Bytes::copy_from_slice(field.as_bytes()))
}

pub fn key(field: &Bytes) -> Result<Bytes, Refusal> {
    let key = bytes(field)?;
    limits::check_key(&key).map(|()| key)
}

pub fn database(number: u32) -> Result<Db, Refusal> {
    Db::new(number).ok_or(Refusal::fixed("ERR DB index is out of range; there are 16, from 0"))
}

/// In protobuf, a limit that is not given reads as 0.
pub fn limit(asked: u32) -> usize {
    (if asked == 0 { DEFAULT_LIMIT } else { asked }) as usize
}

pub fn time(field: &pb::Time) -> Result<TimeArg, Refusal> {
    match &field.time {
        Some(pb::time::Time::UnixNanos(nanos)) => Ok(TimeArg::Exact(Timestamp(*nanos))),
        Some(pb::time::Time::Text(spelling)) if !spelling.is_empty() => {
            text(spelling).map(TimeArg::Text)
        }
        _ => Err(missing("the value of a time")),
    }
}

pub fn optional_time(field: &Option<pb::Time>) -> Result<Option<TimeArg>, Refusal> {
    field.as_ref().map(time).transpose()
}

/// The instant that a cursor carries over from the first page, or else the time of the call.
pub fn kept_or(kept: Option<&u64>, field: &Option<pb::Time>) -> Result<Option<TimeArg>, Refusal> {
    kept.map_or_else(|| optional_time(field), |&nanos| Ok(Some(TimeArg::Exact(Timestamp(nanos)))))
}

pub fn missing(what: &str) -> Refusal {
    Refusal::new(format!("ERR the request lacks {what}"))
}
