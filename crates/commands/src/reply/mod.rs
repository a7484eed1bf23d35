//! The reply to a request, independent of the protocol that will carry it.

pub mod pages;
mod results;
mod version;

use std::borrow::Cow;

use asofkv_store::{Timestamp, Version};
use bytes::Bytes;

pub use self::results::{QueryResult, StepResult, TxnResult, UpdateResult};
pub use self::version::member_and_value;
pub(crate) use self::version::user_of;
use crate::{Refusal, Score};

/// The reply to a request. Most variants are types of RESP3.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Nil,
    /// RESP2 has a second nil, which is used where an array was expected.
    NilArray,
    Status(Cow<'static, str>),
    Error(Refusal),
    Integer(i64),
    Double(Score),
    /// A double that is sent with exactly these digits.
    Decimal(String),
    Boolean(bool),
    BigNumber(String),
    Bulk(Bytes),
    /// Text for people to read.
    Text(String),
    Array(Vec<Reply>),
    Set(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
    /// An array of pairs in RESP3, which RESP2 flattens.
    Pairs(Vec<(Reply, Reply)>),
    /// A map in RESP3, and an array of pairs in RESP2.
    Table(Vec<(Reply, Reply)>),
    /// A message that is pushed to a subscriber.
    Push(Vec<Reply>),
    /// A blocking command found nothing. A client sees a nil array; the gateway retries with these
    /// words.
    NotYet(Vec<Bytes>),
    /// Stands for the large value that a write's key had just before it. The client's node reads
    /// that from its own store, so that it need not go through the log. See
    /// [`Request::read_of_previous_value`](crate::Request::read_of_previous_value).
    PreviousValue,
    Version(Box<Version<'static>>),
    /// A version, and the name of its key.
    Keyed(Bytes, Box<Version<'static>>),
    /// The result of a typed query. A Redis command never gives one.
    Query(Box<QueryResult>),
    /// The result of a typed update. A Redis command never gives one.
    Update(Box<UpdateResult>),
}

impl Reply {
    pub const OK: Self = Self::status("OK");

    pub const fn status(text: &'static str) -> Self {
        Self::Status(Cow::Borrowed(text))
    }

    pub fn bulk(bytes: impl Into<Bytes>) -> Self {
        Self::Bulk(bytes.into())
    }

    pub fn count(count: usize) -> Self {
        Self::Integer(count as i64)
    }

    pub fn flag(done: bool) -> Self {
        Self::Integer(done.into())
    }

    /// A timestamp is sent as a string, because JavaScript and Lua would round an integer this
    /// large.
    pub fn timestamp(time: Timestamp) -> Self {
        Self::bulk(time.0.to_string())
    }

    pub fn fields(fields: impl IntoIterator<Item = (&'static str, Reply)>) -> Self {
        Self::Map(fields.into_iter().map(|(name, value)| (Self::bulk(name), value)).collect())
    }

    /// Estimates the memory that the reply holds.
    pub fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Bulk(bytes) => bytes.len(),
                Self::Status(text) | Self::Error(Refusal { text, .. }) => text.len(),
                Self::Text(text) | Self::BigNumber(text) | Self::Decimal(text) => text.len(),
                Self::Array(items) | Self::Set(items) | Self::Push(items) => {
                    items.iter().map(Self::weight).sum()
                }
                Self::Map(pairs) | Self::Pairs(pairs) | Self::Table(pairs) => {
                    pairs.iter().map(|(key, value)| key.weight() + value.weight()).sum()
                }
                Self::NotYet(words) => words.iter().map(Bytes::len).sum(),
                Self::Version(version) => version.record().len(),
                Self::Keyed(key, version) => key.len() + version.record().len(),
                Self::Query(result) => result.weight(),
                Self::Update(result) => result.weight(),
                _ => 0,
            }
    }

    pub fn into_result(self) -> Result<Self, Refusal> {
        if let Self::Error(refusal) = self { Err(refusal) } else { Ok(self) }
    }

    /// The result of a request whose body is a query.
    pub fn into_query_result(self) -> Result<QueryResult, Refusal> {
        if let Self::Query(result) = self.into_result()? { Ok(*result) } else { Err(Refusal::BUG) }
    }

    /// Converts the reply to a type that RESP2 or RESP3 has. Nested replies are not converted.
    pub fn into_plain(self, is_resp3: bool) -> Self {
        let nested = |pairs: Vec<(Self, Self)>| {
            Self::Array(
                pairs.into_iter().map(|(one, other)| Self::Array(vec![one, other])).collect(),
            )
        };
        match self {
            Self::NilArray | Self::NotYet(_) => Self::Nil,
            Self::Version(version) => Self::version_fields(None, &version).into_plain(is_resp3),
            Self::Keyed(key, version) => {
                Self::version_fields(Some(&key), &version).into_plain(is_resp3)
            }
            Self::Pairs(pairs) if is_resp3 => nested(pairs),
            Self::Table(pairs) if is_resp3 => Self::Map(pairs),
            plain if is_resp3 => plain,
            Self::Table(pairs) => nested(pairs),
            Self::Map(pairs) | Self::Pairs(pairs) => {
                Self::Array(pairs.into_iter().flat_map(<[Self; 2]>::from).collect())
            }
            Self::Set(items) | Self::Push(items) => Self::Array(items),
            Self::Double(score) => Self::bulk(score.to_string()),
            Self::Boolean(truth) => Self::flag(truth),
            Self::Text(text) | Self::BigNumber(text) | Self::Decimal(text) => Self::bulk(text),
            plain => plain,
        }
    }
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        Self::Error(refusal)
    }
}

impl From<QueryResult> for Reply {
    fn from(result: QueryResult) -> Self {
        Self::Query(Box::new(result))
    }
}

impl From<UpdateResult> for Reply {
    fn from(result: UpdateResult) -> Self {
        Self::Update(Box::new(result))
    }
}
