use std::time::{Duration, SystemTime};

use asofkv_proto::api as pb;
pub use asofkv_proto::api::version::Op;
use bytes::Bytes;

/// An instant of the cluster's time, in Unix nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub u64);

/// A time, as a call takes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Time {
    /// This very instant.
    At(Timestamp),
    /// So long before now, by the cluster's clock.
    Ago(Duration),
    /// In any spelling that the cluster reads, such as `2026-04-03 15:04 +02:00` or `-5m`.
    Text(String),
}

impl From<Timestamp> for Time {
    fn from(timestamp: Timestamp) -> Self {
        Self::At(timestamp)
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let nanos = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos();
        Self::At(Timestamp(nanos.try_into().unwrap_or(u64::MAX)))
    }
}

impl From<&str> for Time {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<Time> for pb::Time {
    fn from(time: Time) -> Self {
        let time = match time {
            Time::At(Timestamp(nanos)) => pb::time::Time::UnixNanos(nanos),
            Time::Ago(ago) => pb::time::Time::Text(format!("-{}ns", ago.as_nanos())),
            Time::Text(text) => pb::time::Time::Text(text),
        };
        Self { time: Some(time) }
    }
}

/// One state of one key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Version {
    /// The key's name.
    pub key: Bytes,
    /// `None` for a deletion. Empty for a collection, in the outcome of a write, and in a listing of
    /// keys only.
    pub value: Option<Bytes>,
    /// `None` for a string or a deletion.
    pub collection: Option<Box<Collection>>,
    /// 1, 2, 3… It starts again once the key has died and the watermark has passed its death.
    pub number: u64,
    /// It never repeats for a key, and rises across the cluster, so it makes a fencing token.
    pub timestamp: Timestamp,
    /// When the key last came alive.
    pub created_at: Timestamp,
    /// The deadline.
    pub expires_at_unix_ms: Option<i64>,
    /// What made it.
    pub op: Op,
    /// The name that the writer gave, or its IP address.
    pub writer: String,
    /// Whom the writer had logged in as.
    pub user: String,
}

impl From<pb::Version> for Version {
    fn from(version: pb::Version) -> Self {
        Self {
            op: version.op(),
            key: version.key,
            value: (!version.deleted).then_some(version.value),
            collection: version.collection.map(|collection| Box::new((*collection).into())),
            number: version.version,
            timestamp: Timestamp(version.timestamp),
            created_at: Timestamp(version.created_at),
            expires_at_unix_ms: version.expires_at_unix_ms,
            writer: String::from_utf8_lossy(&version.writer).into_owned(),
            user: version.user,
        }
    }
}

/// What a version did to a hash, list, set, sorted set or stream.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Collection {
    /// As `TYPE` names it.
    pub kind: String,
    /// How many members it has afterwards.
    pub size: u64,
    /// Any earlier members are gone, and the changes are all that it has.
    pub replaced: bool,
    /// Each member that changed, with its new value, or nil if it was removed. For a list, an element
    /// with its index. Empty in the outcome of a write, and in a scan.
    pub changes: Vec<(Bytes, Value)>,
}

impl From<pb::Collection> for Collection {
    fn from(pb::Collection { r#type: kind, size, replaced, changes }: pb::Collection) -> Self {
        let changes =
            changes.into_iter().map(|one| (one.member, one.value.unwrap_or_default().into()));
        Self { kind, size, replaced, changes: changes.collect() }
    }
}

/// A Redis command's reply, in the types of RESP2.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// Nothing.
    Nil,
    /// A string, a status such as `OK`, or a score.
    Text(Bytes),
    /// An integer.
    Integer(i64),
    /// An array.
    List(Vec<Value>),
    /// An error within an array, which a script can return.
    Error(String),
}

impl From<pb::Value> for Value {
    fn from(value: pb::Value) -> Self {
        use pb::value::Value as Wire;
        match value.value {
            None => Self::Nil,
            Some(Wire::Text(text)) => Self::Text(text),
            Some(Wire::Integer(number)) => Self::Integer(number),
            Some(Wire::List(list)) => Self::List(list.items.into_iter().map(Into::into).collect()),
            Some(Wire::Error(message)) => Self::Error(message),
        }
    }
}

/// What an [`Operation`](crate::Operation) came to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome {
    /// False for a read, a condition that failed, or no key or deadline to change.
    pub applied: bool,
    /// The key's version afterwards. `None` if it was not alive, and still is not.
    pub version: Option<Version>,
    /// The result of an increment.
    pub sum: Option<i64>,
    /// The reply to a command, which leaves the other fields empty.
    pub reply: Option<Value>,
}

impl From<pb::OperationResult> for Outcome {
    fn from(result: pb::OperationResult) -> Self {
        use pb::operation_result::Result::{Command, Get, Increment, Write};
        let (applied, version, sum) = match result.result {
            Some(Get(get)) => (false, get.version, None),
            Some(Write(write)) => (write.applied, write.version, None),
            Some(Increment(increment)) => (true, increment.version, Some(increment.value)),
            Some(Command(reply)) => {
                return Self {
                    applied: false,
                    version: None,
                    sum: None,
                    reply: Some(reply.into()),
                };
            }
            None => (false, None, None),
        };
        Self { applied, version: version.map(Into::into), sum, reply: None }
    }
}

/// What a compare-and-swap expects of the live version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expected {
    /// Its number.
    Number(u64),
    /// Its timestamp, which unlike a number can never come again.
    Timestamp(Timestamp),
}

/// Keeps history from a time on, whatever the retention.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hold {
    /// What it is released by.
    pub name: Bytes,
    /// Of the keys that it covers.
    pub prefix: Bytes,
    /// From when.
    pub timestamp: Timestamp,
    /// When it ends by itself.
    pub expires_at_unix_ms: Option<i64>,
}

pub(crate) fn bytes(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

/// Rounded up, so that no TTL becomes none.
pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}
