//! The layout in which replies are replicated: a tag byte, then the contents.

use asofkv_store::encoding::{Decoder, put_bytes, put_varint};
use asofkv_store::{Error, Timestamp, Version};
use bytes::Bytes;

use crate::{Refusal, Reply, Score};

impl Reply {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let mut string = |tag: u8, bytes: &[u8]| {
            out.push(tag);
            put_bytes(out, bytes);
        };
        match self {
            Self::Nil => out.push(b'_'),
            Self::NilArray | Self::NotYet(_) => out.push(b'0'),
            ok if *ok == Self::OK => out.push(b'k'),
            Self::Status(text) => string(b'+', text.as_bytes()),
            Self::Error(Refusal { text, .. }) => string(b'-', text.as_bytes()),
            Self::Bulk(bytes) => string(b'$', bytes),
            Self::Text(text) => string(b'=', text.as_bytes()),
            Self::BigNumber(digits) => string(b'(', digits.as_bytes()),
            Self::Boolean(truth) => out.push(if *truth { b't' } else { b'f' }),
            Self::Double(Score(bits)) => put_number(out, b',', *bits),
            Self::Integer(number) => put_number(out, b':', *number as u64),
            Self::Array(items) | Self::Set(items) | Self::Push(items) => {
                let tag = if matches!(self, Self::Set(_)) { b'~' } else { b'*' };
                put_number(out, tag, items.len() as u64);
                items.iter().for_each(|item| item.encode(out));
            }
            Self::Map(pairs) | Self::Pairs(pairs) | Self::Table(pairs) => {
                let tag = match self {
                    Self::Pairs(_) => b'p',
                    Self::Table(_) => b'T',
                    _ => b'%',
                };
                put_number(out, tag, pairs.len() as u64);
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
        fn pairs(input: &mut Decoder<'_>) -> Result<Vec<(Reply, Reply)>, Error> {
            (0..input.varint()?)
                .map(|_| Ok((Reply::decode(input)?, Reply::decode(input)?)))
                .collect()
        }
        Ok(match input.byte()? {
            b'_' => Self::Nil,
            b'0' => Self::NilArray,
            b'k' => Self::OK,
            b'+' => Self::Status(text(input)?.into()),
            b'-' => Self::Error(Refusal::from_text(text(input)?)),
            b'$' => Self::Bulk(Bytes::copy_from_slice(input.bytes()?)),
            b'=' => Self::Text(text(input)?),
            b':' => Self::Integer(input.varint()? as i64),
            b'*' => Self::Array(items(input)?),
            b'~' => Self::Set(items(input)?),
            b'%' => Self::Map(pairs(input)?),
            b'p' => Self::Pairs(pairs(input)?),
            b'T' => Self::Table(pairs(input)?),
            b'(' => Self::BigNumber(text(input)?),
            truth @ (b't' | b'f') => Self::Boolean(truth == b't'),
            b',' => Self::Double(Score(input.varint()?)),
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
