//! The route that erases keys. `GET` says how far the erasures have come, and `POST` begins some.

use axum::http::StatusCode;
use serde_json::json;

use super::entry::time;
use super::input::Input;
use super::{Answer, Json};
use crate::api::{Call, pb};

pub async fn progress(input: Input) -> Answer {
    input.query(&[])?;
    let found: pb::TimeResponse = input.call(Call::ErasedThrough(pb::Empty {})).await?;
    Ok(Json(StatusCode::OK, json!({ "erasedThrough": time(found.timestamp) })))
}

pub async fn apply(input: Input) -> Answer {
    input.refuse_a_body()?;
    let query = input.query(&["key", "prefix", "all", "cursor"])?;
    let request = pb::EraseRequest {
        db: query.number("db")?,
        keys: query.optional("key").into_iter().collect(),
        prefix: query.optional("prefix"),
        all: query.flag("all")?,
        apply: true,
        cursor: query.text("cursor"),
    };
    let page: pb::ErasePage = input.call(Call::Erase(request)).await?;
    Ok(Json::page(json!({ "erased": page.keys, "time": time(page.timestamp) }), page.cursor))
}
