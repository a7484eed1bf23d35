//! Makes a feed's entry from a change in the history.

use asofkv_store::{Event, Member, Method, Result, Version, View};
use base64::Engine;
use serde_json::{Value, json};

use crate::Reply;
use crate::reply::user_of;
use crate::value::stream_entry::Id;

/// Larger changes to a collection are left out, so that every entry fits in a reply.
const MAX_CHANGES_BYTES: usize = 4 << 20;

/// Returns `None` if the version has been erased.
pub fn entry(view: &View<'_>, id: Id, event: &Event<'_>) -> Result<Option<Member>> {
    let version = view.version_of(event)?;
    if version.is_blank() {
        return Ok(None);
    }
    let is_write = event.expired_after.is_none();
    let previous = match is_write {
        true => view.rewind(event.time.previous()).alive(event.key)?.map(Version::into_owned),
        false => Some(version.clone()),
    };
    let written = Some(&version).filter(|_| is_write);
    let header = written.and_then(Version::collection_header);
    let is_too_large = header.is_some() && version.record().len() > MAX_CHANGES_BYTES;
    let changes = written.filter(|_| !is_too_large).and_then(Reply::changes);
    let changes = changes.map(|changes| as_json(Reply::Array(changes)).to_string());
    let replaces =
        header.is_some_and(|it| it.generation == event.time) && version.created_at < event.time;
    let (number, timestamp) = (version.number.0.to_string(), event.time.0.to_string());

    let fields: [(&str, Option<&[u8]>); _] = [
        ("key", Some(event.key.name)),
        ("op", Some(if is_write { version.op.name() } else { "EXPIRED" }.as_bytes())),
        ("type", version.kind().map(|kind| kind.name().as_bytes())),
        ("value", changes.as_deref().map(str::as_bytes).or(written.and_then(Version::value))),
        ("previous", previous.as_ref().and_then(Version::value)),
        ("version", Some(number.as_bytes())),
        ("timestamp", Some(timestamp.as_bytes())),
        ("writer", written.map(|it| it.fields().writer)),
        ("user", written.map(user_of)),
        ("replaced", replaces.then_some(b"1")),
        ("erased", (version.method() == Method::Erasure).then_some(b"1")),
        ("truncated", is_too_large.then_some(b"1")),
    ];
    let words = fields.into_iter().filter_map(|(name, value)| Some([name.as_bytes(), value?]));
    Ok(Some(id.entry(0, &Vec::from_iter(words.flatten()))))
}

/// Bytes that are not UTF-8 become an object with a `base64` field.
fn as_json(reply: Reply) -> Value {
    match reply {
        Reply::Array(items) => items.into_iter().map(as_json).collect(),
        Reply::Bulk(bytes) => match str::from_utf8(&bytes) {
            Ok(text) => text.into(),
            Err(_) => json!({ "base64": base64::prelude::BASE64_STANDARD.encode(bytes) }),
        },
        Reply::Integer(number) => number.into(),
        // JSON has no number for an infinite score.
        Reply::Double(score) => score.to_string().into(),
        _ => Value::Null,
    }
}
