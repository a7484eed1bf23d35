use std::borrow::Cow;

use asofkv_store::encoding::{Decoder, put_bytes, put_varint};
use asofkv_store::{Error, Timestamp, Version};
use bytes::Bytes;

use crate::time::format_time;

/// A command's answer, before a protocol gives it a spelling.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Nil,
    /// RESP2 has a second nil, for where an array was expected.
    NilArray,
    Status(Cow<'static, str>),
    Error(Refusal),
    Integer(i64),
    Bulk(Bytes),
    /// Text for people to read.
    Text(String),
    Array(Vec<Reply>),
    Set(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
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

    pub fn into_result(self) -> Result<Self, Refusal> {
        if let Self::Error(refusal) = self { Err(refusal) } else { Ok(self) }
    }

    /// A version as the map that RESP clients get.
    pub fn version_fields(key: Option<&Bytes>, version: &Version<'_>) -> Self {
        let copy = |bytes: &[u8]| Self::Bulk(Bytes::copy_from_slice(bytes));
        let fields = version.fields();
        Self::fields(key.map(|key| ("key", Self::Bulk(key.clone()))).into_iter().chain([
            ("version", Self::Integer(fields.number.0 as i64)),
            ("timestamp", Self::timestamp(version.timestamp)),
            ("time", Self::bulk(format_time(version.timestamp))),
            ("op", Self::bulk(fields.op.name())),
            ("writer", copy(fields.writer)),
            (
                "user",
                if fields.user.is_empty() { Self::bulk("default") } else { copy(fields.user) },
            ),
            ("value", fields.value.map_or(Self::Nil, copy)),
            ("expires_at", fields.deadline.map_or(Self::Nil, |at| Self::Integer(at.unix_ms()))),
        ]))
    }

    /// The layout in which replies are replicated: a tag byte, then the contents.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut string = |tag: u8, bytes: &[u8]| {
            out.push(tag);
            put_bytes(out, bytes);
        };
        match self {
            Self::Nil => out.push(b'_'),
            Self::NilArray => out.push(b'0'),
            ok if *ok == Self::OK => out.push(b'k'),
            Self::Status(text) => string(b'+', text.as_bytes()),
            Self::Error(Refusal(text)) => string(b'-', text.as_bytes()),
            Self::Bulk(bytes) => string(b'$', bytes),
            Self::Text(text) => string(b'=', text.as_bytes()),
            Self::Integer(number) => put_number(out, b':', *number as u64),
            Self::Array(items) | Self::Set(items) => {
                let tag = if matches!(self, Self::Set(_)) { b'~' } else { b'*' };
                put_number(out, tag, items.len() as u64);
                items.iter().for_each(|item| item.encode(out));
            }
            Self::Map(pairs) => {
                put_number(out, b'%', pairs.len() as u64);
                pairs.iter().flat_map(|(k, v)| [k, v]).for_each(|item| item.encode(out));
            }
            Self::Version(version) | Self::Keyed(_, version) => {
                if let Self::Keyed(key, _) = self {
                    string(b'K', key);
                }
                put_number(out, b'v', version.timestamp.0);
                put_bytes(out, version.record());
            }
        }
    }

    pub fn decode(input: &mut Decoder<'_>) -> Result<Self, Error> {
        fn text(input: &mut Decoder<'_>) -> Result<String, Error> {
            Ok(String::from_utf8_lossy(input.bytes()?).into_owned())
        }
        fn items(input: &mut Decoder<'_>) -> Result<Vec<Reply>, Error> {
            (0..input.varint()?).map(|_| Reply::decode(input)).collect()
        }
        Ok(match input.byte()? {
            b'_' => Self::Nil,
            b'0' => Self::NilArray,
            b'k' => Self::OK,
            b'+' => Self::Status(text(input)?.into()),
            b'-' => Self::Error(Refusal::new(text(input)?)),
            b'$' => Self::Bulk(Bytes::copy_from_slice(input.bytes()?)),
            b'=' => Self::Text(text(input)?),
            b':' => Self::Integer(input.varint()? as i64),
            b'*' => Self::Array(items(input)?),
            b'~' => Self::Set(items(input)?),
            b'%' => Self::Map(
                (0..input.varint()?)
                    .map(|_| Ok((Self::decode(input)?, Self::decode(input)?)))
                    .collect::<Result<_, Error>>()?,
            ),
            b'K' => match (Bytes::copy_from_slice(input.bytes()?), Self::decode(input)?) {
                (key, Self::Version(version)) => Self::Keyed(key, version),
                _ => return Err(Error::Damaged("a key in a reply has no version")),
            },
            b'v' => {
                let timestamp = Timestamp(input.varint()?);
                Self::Version(Box::new(Version::decode(timestamp, input.bytes()?)?.into_owned()))
            }
            _ => return Err(Error::Damaged("a reply has an unknown type")),
        })
    }
}

fn put_number(out: &mut Vec<u8>, tag: u8, number: u64) {
    out.push(tag);
    put_varint(out, number);
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        Self::Error(refusal)
    }
}
