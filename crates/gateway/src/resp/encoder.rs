//! Writes a [`Reply`] in RESP2 or RESP3.

use asofkv_commands::{Refusal, Reply};
use bytes::{BufMut, BytesMut};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

pub fn encode(reply: &Reply, protocol: Protocol, out: &mut BytesMut) {
    let resp3 = protocol == Protocol::Resp3;
    match reply {
        Reply::Nil | Reply::NilArray | Reply::NotYet(_) if resp3 => out.put_slice(b"_\r\n"),
        Reply::Nil => out.put_slice(b"$-1\r\n"),
        Reply::NilArray | Reply::NotYet(_) => out.put_slice(b"*-1\r\n"),
        Reply::Status(text) => line(b'+', text, out),
        Reply::Error(Refusal { text, .. }) => line(b'-', text, out),
        Reply::Integer(number) => header(b':', *number, out),
        Reply::Double(score) if resp3 => line(b',', &score.to_string(), out),
        Reply::Double(score) => string(b'$', b"", score.to_string().as_bytes(), out),
        Reply::Boolean(truth) if resp3 => line(b'#', if *truth { "t" } else { "f" }, out),
        Reply::Boolean(truth) => header(b':', u8::from(*truth), out),
        Reply::BigNumber(digits) if resp3 => line(b'(', digits, out),
        Reply::Bulk(bytes) => string(b'$', b"", bytes, out),
        Reply::Text(text) if resp3 => string(b'=', b"txt:", text.as_bytes(), out),
        Reply::Decimal(digits) if resp3 => line(b',', digits, out),
        Reply::Text(text) | Reply::BigNumber(text) | Reply::Decimal(text) => {
            string(b'$', b"", text.as_bytes(), out)
        }
        Reply::Array(items) | Reply::Set(items) | Reply::Push(items) => {
            let marker = match reply {
                Reply::Set(_) if resp3 => b'~',
                Reply::Push(_) if resp3 => b'>',
                _ => b'*',
            };
            header(marker, items.len(), out);
            items.iter().for_each(|item| encode(item, protocol, out));
        }
        Reply::Pairs(pairs) | Reply::Table(pairs) if resp3 == matches!(reply, Reply::Pairs(_)) => {
            header(b'*', pairs.len(), out);
            for (one, other) in pairs {
                header(b'*', 2, out);
                [one, other].into_iter().for_each(|item| encode(item, protocol, out));
            }
        }
        Reply::Map(pairs) | Reply::Pairs(pairs) | Reply::Table(pairs) => {
            let (marker, count) = if resp3 { (b'%', pairs.len()) } else { (b'*', 2 * pairs.len()) };
            header(marker, count, out);
            pairs.iter().flat_map(|(k, v)| [k, v]).for_each(|item| encode(item, protocol, out));
        }
        // A RESP connection sends no typed requests, and its pipeline reads a previous value.
        Reply::Query(_) | Reply::Update(_) | Reply::PreviousValue => {
            encode(&Refusal::BUG.into(), protocol, out)
        }
        Reply::Version(version) => encode(&Reply::version_fields(None, version), protocol, out),
        Reply::Keyed(key, version) => {
            encode(&Reply::version_fields(Some(key), version), protocol, out)
        }
    }
}

/// Writes the reply of a `GET`.
#[inline]
pub fn encode_value(value: Option<&[u8]>, protocol: Protocol, out: &mut BytesMut) {
    match value {
        Some(value) => string(b'$', b"", value, out),
        None => encode(&Reply::Nil, protocol, out),
    }
}

fn header(marker: u8, number: impl itoa::Integer, out: &mut BytesMut) {
    out.put_u8(marker);
    out.put_slice(itoa::Buffer::new().format(number).as_bytes());
    out.put_slice(b"\r\n");
}

/// Control characters become spaces. After a line break, the rest of the text would be read as
/// another reply.
fn line(marker: u8, text: &str, out: &mut BytesMut) {
    out.put_u8(marker);
    out.extend(text.bytes().map(|byte| if byte.is_ascii_control() { b' ' } else { byte }));
    out.put_slice(b"\r\n");
}

fn string(marker: u8, prefix: &[u8], bytes: &[u8], out: &mut BytesMut) {
    header(marker, prefix.len() + bytes.len(), out);
    out.reserve(prefix.len() + bytes.len() + 2);
    [prefix, bytes, b"\r\n"].into_iter().for_each(|part| out.put_slice(part));
}
