//! The routes that read history. They take keys in the query string, because a browser would
//! normalize a `..` in the path.

use asofkv_commands::time::parse_stored_duration;
use axum::http::StatusCode;
use serde_json::{Value, json};

use super::entry::{self, with_user};
use super::input::Input;
use super::keys::scan;
use super::{Answer, Failure, Json};
use crate::api::{Call, pb};

fn listing(page: pb::Page) -> Json {
    let mut listing = json!({ "entries": page.versions.iter().map(with_user).collect::<Value>() });
    if page.timestamp > 0 {
        listing["at"] = entry::time(page.timestamp);
    }
    Json::page(listing, page.cursor)
}

pub async fn entries(input: Input) -> Answer {
    scan(&input, false).await.map(listing)
}

pub async fn versions(input: Input) -> Answer {
    let query = input.query(&["key", "before", "order", "limit", "cursor"])?;
    let (db, key, before) = (query.number("db")?, query.bytes("key"), query.time("before"));
    let (limit, cursor) = (query.number("limit")?, query.text("cursor"));
    let call = match &*query.text("order").to_ascii_lowercase() {
        "" | "newest" => Call::History(pb::HistoryRequest { db, key, before, limit, cursor }),
        "oldest" if before.is_none() => {
            Call::Diff(pb::DiffRequest { db, key, after: None, through: None, limit, cursor })
        }
        _ => return Err(Failure::bad("order is newest, or oldest without before")),
    };
    input.call(call).await.map(listing)
}

pub async fn changes(input: Input) -> Answer {
    let query =
        input.query(&["after", "through", "prefix", "key", "writer", "user", "limit", "cursor"])?;
    let (prefix, exact) = query.key_or_prefix()?;
    let changes = pb::ChangesRequest {
        db: query.number("db")?,
        after: query.time("after"),
        through: query.time("through"),
        prefix,
        exact,
        writer: query.optional("writer"),
        user: query.optional("user"),
        limit: query.number("limit")?,
        cursor: query.text("cursor"),
    };
    input.call(Call::Changes(changes)).await.map(listing)
}

pub async fn members(input: Input) -> Answer {
    let query = input.query(&["key", "at", "since", "limit", "cursor"])?;
    let request = pb::MembersRequest {
        db: query.number("db")?,
        key: query.bytes("key"),
        at: query.time("at"),
        since: query.time("since"),
        limit: query.number("limit")?,
        cursor: query.text("cursor"),
    };
    let page: pb::MembersPage = input.call(Call::Members(request)).await?;
    let members = page.members.iter().map(|listed| {
        let mut member = entry::member(&listed.member, listed.value.as_ref());
        entry::state(listed.before.as_ref()).into_iter().for_each(|old| member["before"] = old);
        member
    });
    Ok(Json::page(json!({ "members": members.collect::<Value>() }), page.cursor))
}

pub async fn activity(input: Input) -> Answer {
    let query = input.query(&["after", "through", "step", "prefix", "cursor"])?;
    let step = query.optional("step").ok_or_else(|| Failure::bad("give a step, like 1m"))?;
    let step =
        parse_stored_duration(&step).map_err(|problem| Failure::bad(format!("step: {problem}")))?;
    let request = pb::ActivityRequest {
        db: query.number("db")?,
        prefix: query.bytes("prefix"),
        after: query.time("after"),
        through: query.time("through"),
        step_nanos: step.as_nanos() as u64,
        cursor: query.text("cursor"),
    };
    let page: pb::ActivityPage = input.call(Call::Activity(request)).await?;
    let series = page.series.iter().map(|pb::activity_page::Series { writer, counts }| {
        let mut series = json!({ "counts": counts });
        entry::put_bytes(&mut series, "writer", writer);
        series
    });
    let activity = json!({
        "after": entry::time(page.after),
        "through": entry::time(page.through),
        "watermark": entry::time(page.watermark),
        "countedThrough": entry::time(page.counted_through),
        "series": series.collect::<Value>(),
    });
    Ok(Json::page(activity, page.cursor))
}

pub async fn time(input: Input) -> Answer {
    let at = input.query(&["at"])?.time("at");
    let found: pb::TimeResponse = input.call(Call::Resolve(pb::ResolveRequest { at })).await?;
    Ok(Json(StatusCode::OK, json!({ "time": entry::time(found.timestamp) })))
}
