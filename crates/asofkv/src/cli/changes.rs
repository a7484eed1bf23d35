//! Formats a version's changes to a collection, as text or as JSON.

use asofkv_client::{self as client, Collection};
use base64::Engine;
use serde_json::{Value, json};

use super::output::{CELL_CHARS, escape};

/// Returns a short description, like `hash of 2: +name=Ada -draft`.
pub fn describe(Collection { kind, size, replaced, changes, .. }: &Collection) -> String {
    fn text(value: &client::Value) -> String {
        match value {
            client::Value::Text(text) => escape(&text[..text.len().min(CELL_CHARS)]),
            client::Value::Integer(index) => index.to_string(),
            client::Value::List(words) => {
                Vec::from_iter(words.iter().take(CELL_CHARS).map(text)).join(",")
            }
            _ => String::new(),
        }
    }
    let change = |(member, value): &(_, client::Value)| match (
        text(&client::Value::Text(Clone::clone(member))),
        &**kind,
    ) {
        (member, _) if *value == client::Value::Nil => format!(" -{member}"),
        (member, "set") => format!(" +{member}"),
        (element, "list") => format!(" +{element}@{}", text(value)),
        (member, _) => format!(" +{member}={}", text(value)),
    };
    let (new, changes) =
        (if *replaced { "new " } else { "" }, changes.iter().take(CELL_CHARS).map(change));
    format!("{new}{} of {size}:{}", escape(kind.as_bytes()), changes.collect::<String>())
}

/// Uses the same structure as the reply to `HISTORY`. Bytes that are not UTF-8 become an object
/// with a `base64` field.
pub fn as_json(Collection { kind, size, replaced, changes, .. }: Collection) -> Value {
    let changes = changes
        .into_iter()
        .map(|(member, new)| json!([plain(client::Value::Text(member)), plain(new)]));
    json!({ "type": kind, "size": size, "replaced": replaced, "changes": changes.collect::<Value>() })
}

pub fn plain(value: client::Value) -> Value {
    match value {
        client::Value::Text(bytes) => match str::from_utf8(&bytes) {
            Ok(text) => text.into(),
            Err(_) => json!({ "base64": base64::prelude::BASE64_STANDARD.encode(bytes) }),
        },
        client::Value::Integer(number) => number.into(),
        client::Value::List(items) => items.into_iter().map(plain).collect(),
        _ => Value::Null,
    }
}
