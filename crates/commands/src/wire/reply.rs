//! The encoding of replies in the Raft log: a tag byte, followed by the contents.
//!
//! Redis replies are the same in both encodings. Only errors and typed results differ.

use asofkv_store::encoding::{Decoder, put_bytes, put_varint};
use asofkv_store::{Error, Timestamp, Version};
use bytes::Bytes;

use super::typed::Field;
use super::{Encoding, version_1};
use crate::{Refusal, Reply, Score, UpdateResult};

pub fn encode_reply(reply: &Reply, encoding: Encoding, out: &mut Vec<u8>) {
    let mut string = |tag: u8, bytes: &[u8]| {
        out.push(tag);
        put_bytes(out, bytes);
    };
    match reply {
        Reply::Nil => out.push(b'_'),
        Reply::NilArray | Reply::NotYet(_) => out.push(b'0'),
        Reply::PreviousValue => out.push(b'V'),
        ok if *ok == Reply::OK => out.push(b'k'),
        Reply::Status(text) => string(b'+', text.as_bytes()),
        Reply::Error(refusal) if encoding == Encoding::Typed => {
            out.push(b'E');
            refusal.put(out);
        }
        Reply::Update(result) if encoding == Encoding::Typed => {
            out.push(b'U');
            result.put(out);
        }
        Reply::Update(result) => encode_reply(&version_1::result_to_reply(result), encoding, out),
        // A query is answered by the node that received it, so its result is never sent.
        Reply::Query(_) => encode_reply(&Refusal::BUG.into(), encoding, out),
        Reply::Error(Refusal { text, .. }) => string(b'-', text.as_bytes()),
        Reply::Bulk(bytes) => string(b'$', bytes),
        Reply::Text(text) => string(b'=', text.as_bytes()),
        Reply::BigNumber(digits) => string(b'(', digits.as_bytes()),
        Reply::Decimal(digits) => string(b'.', digits.as_bytes()),
        Reply::Boolean(truth) => out.push(if *truth { b't' } else { b'f' }),
        Reply::Double(Score(bits)) => put_number(out, b',', *bits),
        Reply::Integer(number) => put_number(out, b':', *number as u64),
        Reply::Array(items) | Reply::Set(items) | Reply::Push(items) => {
            let tag = if matches!(reply, Reply::Set(_)) { b'~' } else { b'*' };
            put_number(out, tag, items.len() as u64);
            items.iter().for_each(|item| encode_reply(item, encoding, out));
        }
        Reply::Map(pairs) | Reply::Pairs(pairs) | Reply::Table(pairs) => {
            let tag = match reply {
                Reply::Pairs(_) => b'p',
                Reply::Table(_) => b'T',
                _ => b'%',
            };
            put_number(out, tag, pairs.len() as u64);
            pairs
                .iter()
                .flat_map(|(k, v)| [k, v])
                .for_each(|item| encode_reply(item, encoding, out));
        }
        Reply::Version(version) | Reply::Keyed(_, version) => {
            if let Reply::Keyed(key, _) = reply {
                string(b'K', key);
            }
            put_number(out, b'v', version.timestamp.0);
            put_bytes(out, version.record());
        }
    }
}

/// Reads a reply in either encoding. A reply to a typed update must then go through
/// [`version_1::typed_reply`].
pub fn decode_reply(input: &mut Decoder<'_>) -> Result<Reply, Error> {
    fn text(input: &mut Decoder<'_>) -> Result<String, Error> {
        Ok(String::from_utf8_lossy(input.bytes()?).into_owned())
    }
    fn items(input: &mut Decoder<'_>) -> Result<Vec<Reply>, Error> {
        (0..input.varint()?).map(|_| decode_reply(input)).collect()
    }
    fn pairs(input: &mut Decoder<'_>) -> Result<Vec<(Reply, Reply)>, Error> {
        (0..input.varint()?).map(|_| Ok((decode_reply(input)?, decode_reply(input)?))).collect()
    }
    Ok(match input.byte()? {
        b'_' => Reply::Nil,
        b'0' => Reply::NilArray,
        b'V' => Reply::PreviousValue,
        b'k' => Reply::OK,
        b'+' => Reply::Status(text(input)?.into()),
        b'-' => version_1::refusal_from_text(text(input)?).into(),
        b'E' => Refusal::take(input).ok_or(Error::Damaged("an error reply is malformed"))?.into(),
        b'U' => {
            UpdateResult::take(input).ok_or(Error::Damaged("a typed result is malformed"))?.into()
        }
        b'$' => Reply::Bulk(Bytes::copy_from_slice(input.bytes()?)),
        b'=' => Reply::Text(text(input)?),
        b':' => Reply::Integer(input.varint()? as i64),
        b'*' => Reply::Array(items(input)?),
        b'~' => Reply::Set(items(input)?),
        b'%' => Reply::Map(pairs(input)?),
        b'p' => Reply::Pairs(pairs(input)?),
        b'T' => Reply::Table(pairs(input)?),
        b'(' => Reply::BigNumber(text(input)?),
        b'.' => Reply::Decimal(text(input)?),
        truth @ (b't' | b'f') => Reply::Boolean(truth == b't'),
        b',' => Reply::Double(Score(input.varint()?)),
        b'K' => match (Bytes::copy_from_slice(input.bytes()?), decode_reply(input)?) {
            (key, Reply::Version(version)) => Reply::Keyed(key, version),
            _ => return Err(Error::Damaged("a key in a reply has no version")),
        },
        b'v' => {
            let timestamp = Timestamp(input.varint()?);
            Reply::Version(Box::new(Version::decode(timestamp, input.bytes()?)?.into_owned()))
        }
        _ => return Err(Error::Damaged("a reply has an unknown type")),
    })
}

fn put_number(out: &mut Vec<u8>, tag: u8, number: u64) {
    out.push(tag);
    put_varint(out, number);
}
