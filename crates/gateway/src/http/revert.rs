//! The routes that revert the keys under a prefix. `GET` previews a page, and `POST` applies it.

use serde_json::{Value, json};

use super::entry::{put_bytes, time, with_user};
use super::input::Input;
use super::{Answer, Failure, Json};
use crate::api::{Call, pb};

pub async fn preview(input: Input) -> Answer {
    page(input, false).await
}

pub async fn apply(input: Input) -> Answer {
    input.refuse_a_body()?;
    page(input, true).await
}

async fn page(input: Input, apply: bool) -> Answer {
    let query = input.query(&[
        "prefix",
        "key",
        "at",
        "asOf",
        "writer",
        "user",
        "skipCompacted",
        "limit",
        "cursor",
    ])?;
    let (prefix, exact) = query.key_or_prefix()?;
    if !exact && !query.has("prefix") {
        return Err(Failure::bad("give a key or a prefix; an empty prefix is the whole database"));
    }
    let request = pb::RevertPrefixRequest {
        db: query.number("db")?,
        prefix,
        exact,
        skip_compacted: query.flag("skipCompacted")?,
        at: query.time("at"),
        as_of: query.time("asOf"),
        writer: query.optional("writer"),
        user: query.optional("user"),
        apply,
        limit: query.number("limit")?,
        cursor: query.text("cursor"),
    };
    let page: pb::RevertPage = input.call(Call::RevertPrefix(request)).await?;
    let changes: Value = page.changes.iter().map(change).collect();
    let compacted: Value =
        page.compacted.iter().map(|prefix| String::from_utf8_lossy(prefix)).collect();
    let (at, as_of) = (time(page.at), time(page.as_of));
    let listing = json!({ "at": at, "asOf": as_of, "changes": changes, "compacted": compacted });
    Ok(Json::page(listing, page.cursor))
}

fn change(change: &pb::revert_page::Change) -> Value {
    let action = change.action().as_str_name().trim_start_matches("ACTION_").to_lowercase();
    let mut object = json!({ "action": action });
    put_bytes(&mut object, "key", &change.key);
    for (name, version) in [("newest", &change.newest), ("target", &change.target)] {
        version.iter().for_each(|version| object[name] = with_user(version));
    }
    if !change.other_writers.is_empty() {
        let names = change.other_writers.iter().map(|name| String::from_utf8_lossy(name));
        object["otherWriters"] = names.collect();
    }
    object
}
