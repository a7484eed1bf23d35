//! Converts versions and members to JSON.

use asofkv_commands::time::{format_time, format_unix_ms};
use asofkv_store::Timestamp;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::api::pb;

pub fn entry(version: &pb::Version) -> Value {
    let mut entry = json!({
        "version": version.version,
        "createdAt": time(version.created_at),
        "updatedAt": time(version.timestamp),
        "deleted": version.deleted,
        "op": version.op().as_str_name().trim_start_matches("OP_"),
        "writer": String::from_utf8_lossy(&version.writer),
    });
    put_bytes(&mut entry, "key", &version.key);
    if let Some(collection) = &version.collection {
        entry["type"] = collection.r#type.clone().into();
        entry["size"] = collection.size.into();
        entry["replaced"] = collection.replaced.into();
        entry["changes"] = collection.changes.iter().map(change).collect();
    } else if !version.deleted {
        put_bytes(&mut entry, "value", &version.value);
    }
    if version.erased {
        entry["erased"] = true.into();
    }
    if let Some(unix_ms) = version.expires_at_unix_ms {
        entry["expiresAt"] = format_unix_ms(unix_ms).into();
    }
    entry
}

/// An entry, with the user who wrote it.
pub fn with_user(version: &pb::Version) -> Value {
    let mut entry = entry(version);
    entry["user"] = version.user.clone().into();
    entry
}

pub fn time(nanos: u64) -> Value {
    format_time(Timestamp(nanos)).into()
}

fn change(change: &pb::collection::Change) -> Value {
    member(&change.member, change.value.as_ref())
}

pub fn member(name: &[u8], value: Option<&pb::Value>) -> Value {
    let mut object = state(value).unwrap_or_else(|| json!({ "removed": true }));
    put_bytes(&mut object, "member", name);
    object
}

/// A member's value, or `None` if the member is absent.
pub fn state(value: Option<&pb::Value>) -> Option<Value> {
    let mut object = json!({});
    match value?.value.as_ref()? {
        pb::value::Value::Text(value) => put_bytes(&mut object, "value", value),
        pb::value::Value::Integer(number) => object["value"] = (*number).into(),
        pb::value::Value::List(words) => {
            object["fields"] = words.items.chunks(2).map(field).collect()
        }
        pb::value::Value::Error(_) => return None,
    }
    Some(object)
}

/// One field of a stream's entry.
fn field(pair: &[pb::Value]) -> Value {
    let mut object = json!({});
    for (name, word) in ["name", "value"].into_iter().zip(pair) {
        if let Some(pb::value::Value::Text(text)) = &word.value {
            put_bytes(&mut object, name, text);
        }
    }
    object
}

/// Adds a field as text. Bytes that are not UTF-8 are added in Base64, and the field's name then
/// ends in `Base64`.
pub fn put_bytes(object: &mut Value, name: &str, bytes: &[u8]) {
    match str::from_utf8(bytes) {
        Ok(text) => object[name] = text.into(),
        Err(_) => object[format!("{name}Base64")] = STANDARD.encode(bytes).into(),
    }
}

/// Lists names under `keys`, and those that are not UTF-8 under `keysBase64`.
pub fn names<'a>(names: impl Iterator<Item = &'a [u8]>) -> Value {
    let (text, binary): (Vec<_>, Vec<_>) = names.partition(|name| str::from_utf8(name).is_ok());
    let mut object =
        json!({ "keys": text.into_iter().map(String::from_utf8_lossy).collect::<Vec<_>>() });
    if !binary.is_empty() {
        object["keysBase64"] = binary.into_iter().map(|name| STANDARD.encode(name)).collect();
    }
    object
}
