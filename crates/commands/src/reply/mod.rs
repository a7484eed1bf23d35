use std::borrow::Cow;

use asofkv_store::{Kind, MemberChange, Timestamp, Version};
use bytes::Bytes;

use crate::Score;
use crate::time::format_time;
use crate::value::stream_entry;

/// A command's answer, before a protocol gives it a spelling.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Nil,
    /// RESP2 has a second nil, for where an array was expected.
    NilArray,
    Status(Cow<'static, str>),
    Error(Refusal),
    Integer(i64),
    Double(Score),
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
    /// What a subscriber is sent.
    Push(Vec<Reply>),
    /// A nil array from a blocking command, with the words to try again with.
    NotYet(Vec<Bytes>),
    Version(Box<Version<'static>>),
    /// A version, and the name of its key.
    Keyed(Bytes, Box<Version<'static>>),
}

/// An error reply. Its first word is a code to branch on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal(pub Cow<'static, str>);

impl Refusal {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const NOT_AN_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_A_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const WRONG_TYPE: Self =
        Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const NO_LOGIN: Self = Self::fixed("NOAUTH Authentication required.");
    pub const BUG: Self = Self::fixed("ERR the command hit a bug and changed nothing; see the log");

    pub const fn fixed(message: &'static str) -> Self {
        Self(Cow::Borrowed(message))
    }

    pub fn new(message: String) -> Self {
        Self(Cow::Owned(message))
    }

    /// Its first word.
    pub fn code(&self) -> &str {
        self.0.split(' ').next().unwrap_or_default()
    }

    pub fn wrong_arity(command: &str) -> Self {
        Self::new(format!("ERR wrong number of arguments for '{command}' command"))
    }
}

/// The start of what a client sent, made fit to quote in an error or a log.
pub fn printable(bytes: &[u8]) -> String {
    const MAX_BYTES: usize = 128;
    let text = String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_BYTES)]);
    text.replace(char::is_control, " ")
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

    /// As a string: JavaScript and Lua would round an integer this large.
    pub fn timestamp(time: Timestamp) -> Self {
        Self::bulk(time.0.to_string())
    }

    pub fn fields(fields: impl IntoIterator<Item = (&'static str, Reply)>) -> Self {
        Self::Map(fields.into_iter().map(|(name, value)| (Self::bulk(name), value)).collect())
    }

    /// About how much memory it holds.
    pub fn weight(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Bulk(bytes) => bytes.len(),
                Self::Status(text) | Self::Error(Refusal(text)) => text.len(),
                Self::Text(text) | Self::BigNumber(text) => text.len(),
                Self::Array(items) | Self::Set(items) | Self::Push(items) => {
                    items.iter().map(Self::weight).sum()
                }
                Self::Map(pairs) | Self::Pairs(pairs) | Self::Table(pairs) => {
                    pairs.iter().map(|(key, value)| key.weight() + value.weight()).sum()
                }
                Self::NotYet(words) => words.iter().map(Bytes::len).sum(),
                Self::Version(version) => version.record().len(),
                Self::Keyed(key, version) => key.len() + version.record().len(),
                _ => 0,
            }
    }

    pub fn into_result(self) -> Result<Self, Refusal> {
        if let Self::Error(refusal) = self { Err(refusal) } else { Ok(self) }
    }

    /// A version as the map that RESP clients get.
    pub fn version_fields(key: Option<&Bytes>, version: &Version<'_>) -> Self {
        let (fields, anchor) = (version.fields(), version.anchor());
        let value = Self::changes(version).map(Self::Array).or(version.value().map(copy));
        let of_collection = anchor.into_iter().flat_map(|anchor| {
            [
                ("type", Self::bulk(anchor.kind.name())),
                ("size", Self::count(anchor.size)),
                ("replaced", Self::flag(anchor.generation == version.timestamp)),
            ]
        });
        Self::fields(
            key.map(|key| ("key", Self::Bulk(key.clone())))
                .into_iter()
                .chain([
                    ("version", Self::Integer(fields.number.0 as i64)),
                    ("timestamp", Self::timestamp(version.timestamp)),
                    ("time", Self::bulk(format_time(version.timestamp))),
                    ("op", Self::bulk(fields.op.name())),
                    ("writer", copy(fields.writer)),
                    (
                        "user",
                        if fields.user.is_empty() {
                            Self::bulk("default")
                        } else {
                            copy(fields.user)
                        },
                    ),
                    ("value", value.unwrap_or(Self::Nil)),
                    (
                        "expires_at",
                        fields.deadline.map_or(Self::Nil, |at| Self::Integer(at.unix_ms())),
                    ),
                ])
                .chain(of_collection),
        )
    }

    /// What a collection's version did: a pair for each member that it changed.
    pub fn changes(version: &Version<'_>) -> Option<Vec<Self>> {
        let anchor = version.anchor()?;
        let pair = |change| Self::Array(member_and_value(anchor.kind, change).into());
        Some(anchor.changes().map(pair).collect())
    }

    /// In the types that a version of the protocol has. What it contains is left as it is.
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
            Self::Text(text) | Self::BigNumber(text) => Self::bulk(text),
            plain => plain,
        }
    }
}

/// A member and its new value, or nil if it was removed. For a list, an element and its new index.
pub(crate) fn member_and_value(kind: Kind, change: MemberChange<'_>) -> [Reply; 2] {
    let MemberChange { is_removal, name, place, value } = change;
    let (member, value) = match kind {
        Kind::List => (copy(value), Reply::Integer(place as i64)),
        Kind::Set => (copy(name), Reply::flag(true)),
        Kind::SortedSet => (copy(name), Reply::Double(Score::from_value(value))),
        Kind::Stream => {
            (Reply::bulk(stream_entry::Id::of(name).to_string()), stream_entry::fields(value))
        }
        Kind::Hash | Kind::String => (copy(name), copy(value)),
    };
    [member, if is_removal { Reply::Nil } else { value }]
}

fn copy(bytes: &[u8]) -> Reply {
    Reply::Bulk(Bytes::copy_from_slice(bytes))
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        Self::Error(refusal)
    }
}
