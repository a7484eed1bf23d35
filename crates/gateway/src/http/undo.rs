//! The routes that undo one writer's changes. `GET` previews a page, and `POST` applies it.

use asofkv_commands::time::format_unix_ms;
use serde_json::{Value, json};

use super::entry::{put_bytes, state, time};
use super::input::Input;
use super::{Answer, Json};
use crate::api::{Call, pb};

const PARAMETERS: &[&str] =
    &["writer", "user", "after", "through", "prefix", "key", "asOf", "limit", "cursor"];

pub async fn preview(input: Input) -> Answer {
    page(input, false).await
}

pub async fn apply(input: Input) -> Answer {
    input.refuse_a_body()?;
    page(input, true).await
}

async fn page(input: Input, apply: bool) -> Answer {
    let query = input.query(PARAMETERS)?;
    let (prefix, exact) = query.key_or_prefix()?;
    let request = pb::UndoRequest {
        db: query.number("db")?,
        writer: query.optional("writer"),
        user: query.optional("user"),
        after: query.time("after"),
        through: query.time("through"),
        prefix,
        exact,
        as_of: query.time("asOf"),
        apply,
        limit: query.number("limit")?,
        cursor: query.text("cursor"),
    };
    let page: pb::UndoPage = input.call(Call::Undo(request)).await?;
    let listing = json!({
        "after": time(page.after),
        "through": time(page.through),
        "asOf": time(page.as_of),
        "keys": page.keys,
        "changes": page.changes,
        "conflicts": page.conflicts,
        "items": page.items.iter().map(item).collect::<Value>(),
    });
    Ok(Json::page(listing, page.cursor))
}

fn item(item: &pb::undo_page::Item) -> Value {
    let mut object = json!({ "type": item.r#type });
    put_bytes(&mut object, "key", &item.key);
    item.member.iter().for_each(|member| put_bytes(&mut object, "member", member));
    for (name, value) in [("now", &item.now), ("after", &item.after)] {
        let Some(state) = state(value.as_ref()) else { continue };
        object[name] = match state["value"].as_i64().filter(|_| item.is_deadline) {
            Some(unix_ms) => json!({ "expiresAt": format_unix_ms(unix_ms) }),
            None => state,
        };
    }
    if item.is_deadline {
        object["deadline"] = true.into();
    }
    if let Some(conflict) = &item.conflict {
        object["conflict"] = json!({
            "reason": conflict.reason().as_str_name().trim_start_matches("REASON_").to_lowercase(),
            "writer": String::from_utf8_lossy(&conflict.writer),
            "user": String::from_utf8_lossy(&conflict.user),
            "time": time(conflict.timestamp),
        });
    }
    object
}
