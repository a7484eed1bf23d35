//! The parts of a command's reply, in the API's types.

use asofkv_commands::{Refusal, Reply};
use asofkv_store::{Op, Version};
use bytes::Bytes;

use super::pb;

pub type Read<T> = Result<T, Refusal>;

pub fn versions(key: &Bytes, items: Vec<Reply>) -> Read<Vec<pb::Version>> {
    items.into_iter().map(|item| version(key, item).ok_or(Refusal::BUG)).collect()
}

/// `key` is for a version that comes without its own.
pub fn version(key: &Bytes, reply: Reply) -> Option<pb::Version> {
    match reply {
        Reply::Version(version) => Some(to_wire(key.clone(), *version)),
        Reply::Keyed(key, version) => Some(to_wire(key, *version)),
        _ => None,
    }
}

fn to_wire(key: Bytes, version: Version<'static>) -> pb::Version {
    use pb::version::Op as Wire;
    let fields = version.fields();
    let op = match fields.op {
        Op::Set => Wire::Set,
        Op::Del => Wire::Del,
        Op::Expire => Wire::Expire,
        Op::Persist => Wire::Persist,
        Op::Cdc => Wire::Cdc,
        Op::Heal => Wire::Heal,
    };
    let user = if fields.user.is_empty() { &b"default"[..] } else { fields.user };
    let value_starts = version.record().len() - version.value().map_or(0, <[u8]>::len);
    pb::Version {
        key,
        collection: collection(&version),
        deleted: version.is_tombstone(),
        version: version.number.0,
        timestamp: version.timestamp.0,
        created_at: version.created_at.0,
        expires_at_unix_ms: version.deadline.map(|deadline| deadline.unix_ms()),
        op: op.into(),
        writer: Bytes::copy_from_slice(fields.writer),
        user: String::from_utf8_lossy(user).into_owned(),
        value: Bytes::from(version.into_record()).slice(value_starts..),
    }
}

fn collection(version: &Version<'_>) -> Option<Box<pb::Collection>> {
    let anchor = version.anchor()?;
    let change = |pair| {
        let [member, new] = parts(pair).ok()?;
        Some(pb::collection::Change { member: bulk(&member).ok()?, value: Some(value(new)) })
    };
    Some(Box::new(pb::Collection {
        r#type: anchor.kind.name().to_owned(),
        size: anchor.size as u64,
        replaced: anchor.generation == version.timestamp,
        changes: Reply::changes(version)?.into_iter().filter_map(change).collect(),
    }))
}

pub fn value(reply: Reply) -> pb::Value {
    use pb::value::{List, Value};
    let value = match reply.into_plain(false) {
        Reply::Bulk(bytes) => Some(Value::Text(bytes)),
        Reply::Status(text) => Some(Value::Text(text.into_owned().into())),
        Reply::Integer(number) => Some(Value::Integer(number)),
        Reply::Array(items) => {
            Some(Value::List(List { items: items.into_iter().map(value).collect() }))
        }
        Reply::Error(Refusal { text, .. }) => Some(Value::Error(text.into_owned())),
        _ => None,
    };
    pb::Value { value }
}

pub fn items(reply: Reply) -> Read<Vec<Reply>> {
    if let Reply::Array(items) = reply { Ok(items) } else { Err(Refusal::BUG) }
}

pub fn parts<const N: usize>(reply: Reply) -> Read<[Reply; N]> {
    items(reply)?.try_into().map_err(|_| Refusal::BUG)
}

pub fn integer(reply: &Reply) -> Read<i64> {
    if let Reply::Integer(number) = reply { Ok(*number) } else { Err(Refusal::BUG) }
}

pub fn bulk(reply: &Reply) -> Read<Bytes> {
    if let Reply::Bulk(bytes) = reply { Ok(bytes.clone()) } else { Err(Refusal::BUG) }
}

pub fn text(reply: &Reply) -> Read<String> {
    Ok(String::from_utf8_lossy(&bulk(reply)?).into_owned())
}

pub fn timestamp(reply: &Reply) -> Read<u64> {
    text(reply)?.parse().map_err(|_| Refusal::BUG)
}
