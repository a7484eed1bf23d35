//! Converts versions, watch events and Redis replies into the API's messages.

use asofkv_commands::acl::user_name;
use asofkv_commands::pages::Event;
use asofkv_commands::{Refusal, Reply, member_and_value};
use asofkv_store::{Method, Op, Version};
use bytes::Bytes;

use super::pb;

pub fn event(Event { key, version, expired_at }: Event) -> pb::watch_response::Event {
    pb::watch_response::Event {
        timestamp: expired_at.unwrap_or(version.timestamp).0,
        version: Some(self::version(key, version)),
        expired: expired_at.is_some(),
    }
}

pub fn version(key: Bytes, version: Version<'static>) -> pb::Version {
    use asofkv_proto::api::version::Op as Wire;
    let fields = version.fields();
    let op = match fields.op {
        Op::Set => Wire::Set,
        Op::Del => Wire::Del,
        Op::Expire => Wire::Expire,
        Op::Persist => Wire::Persist,
        Op::Cdc => Wire::Cdc,
        Op::Heal => Wire::Heal,
    };
    let user = user_name(fields.user);
    let value_starts = version.record().len() - version.value().map_or(0, <[u8]>::len);
    pb::Version {
        key,
        collection: collection(&version),
        deleted: version.is_tombstone(),
        erased: version.method() == Method::Erasure,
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
    let header = version.collection_header()?;
    let change = |change| {
        let (member, new) = member_and_value(header.kind, change);
        pb::collection::Change { member, value: Some(value(new)) }
    };
    Some(Box::new(pb::Collection {
        r#type: header.kind.name().to_owned(),
        size: header.size as u64,
        replaced: header.generation == version.timestamp,
        changes: header.changes().map(change).collect(),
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
