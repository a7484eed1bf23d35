//! The SDK's data types, such as times, versions and outcomes, and their conversions from protobuf.

use std::time::{Duration, SystemTime};

pub use asofkv_proto::api::version::Op;
use asofkv_proto::current as pb;
use bytes::Bytes;

/// A point in the cluster's time, in Unix nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub u64);

/// A time argument, which may be absolute or relative.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Time {
    /// An exact timestamp.
    At(Timestamp),
    /// This long before now, by the cluster's clock.
    Ago(Duration),
    /// Text in any format that the cluster accepts, such as `2026-04-03 15:04 +02:00` or `-5m`.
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

/// One version of a key: the state that a single write left it in.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Version {
    /// The key's name.
    pub key: Bytes,
    /// The value, or `None` for a deletion. It is empty for a collection, in the outcome of a
    /// write, and in a listing of keys only.
    pub value: Option<Bytes>,
    /// What the version changed in a collection. It is `None` for a string or a deletion.
    pub collection: Option<Box<Collection>>,
    /// The version number, counting from 1. Numbering restarts once the key has been deleted or has
    /// expired, and the watermark has passed that moment.
    pub number: u64,
    /// When the version was written. Timestamps never repeat for a key and increase across the
    /// cluster, so they can serve as fencing tokens.
    pub timestamp: Timestamp,
    /// When the key was last created, that is, written while it was not alive.
    pub created_at: Timestamp,
    /// The deadline at which the key expires, if it has one.
    pub expires_at_unix_ms: Option<i64>,
    /// The kind of operation that wrote the version.
    pub op: Op,
    /// The name that the writer gave, or its IP address.
    pub writer: String,
    /// The user that the writer had logged in as.
    pub user: String,
    /// Whether this deletion has erased the key's earlier versions.
    pub erased: bool,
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
            writer: text(&version.writer),
            user: version.user,
            erased: version.erased,
        }
    }
}

/// What a version did to a hash, list, set, sorted set or stream.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Collection {
    /// The collection's type, as the `TYPE` command names it.
    pub kind: String,
    /// The number of members after this version.
    pub size: u64,
    /// If true, all earlier members are gone, and `changes` lists the entire contents.
    pub replaced: bool,
    /// Each member that changed, with its new value, or nil if it was removed. For a list, each
    /// pair is an element and its index. This is empty in the outcome of a write, and in a scan.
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
    /// The nil reply.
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

/// The result of an [`Operation`](crate::Operation).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome {
    /// Whether anything was written. It is false for a read, for a failed condition, and when there
    /// was no key or deadline to change.
    pub applied: bool,
    /// The key's version after the operation. It is `None` if the key was not alive before and
    /// still is not.
    pub version: Option<Version>,
    /// The result of an increment.
    pub sum: Option<i64>,
    /// The reply to a Redis command. For a command, the other fields are empty.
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
    /// The expected version number.
    Number(u64),
    /// The expected timestamp. This is safer than a number, because a timestamp is never reused.
    Timestamp(Timestamp),
}

/// A hold keeps history readable from a given time onwards, regardless of the retention settings.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hold {
    /// The name to pass to [`Client::release`](crate::Client::release).
    pub name: Bytes,
    /// The hold covers the keys that start with this prefix.
    pub prefix: Bytes,
    /// The oldest time that the hold keeps readable.
    pub timestamp: Timestamp,
    /// When the hold expires, if it was placed for a limited time.
    pub expires_at_unix_ms: Option<i64>,
}

pub(crate) fn bytes(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

/// Converts to milliseconds, rounding up so that a very short TTL does not become zero.
pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

/// Programs that call the generated client of [`asofkv_proto::api`] get its types.
macro_rules! from_released {
    ($($message:ident => $own:ident,)*) => {$(
        impl From<asofkv_proto::api::$message> for $own {
            fn from(message: asofkv_proto::api::$message) -> Self {
                asofkv_proto::convert::<pb::$message>(&message).into()
            }
        }
    )*};
}

from_released! {
    Version => Version,
    OperationResult => Outcome,
}

pub(crate) fn text(name: &[u8]) -> String {
    String::from_utf8_lossy(name).into_owned()
}
