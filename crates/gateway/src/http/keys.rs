//! The routes that read and write keys. Most of them make one call of the typed API.

use asofkv_commands::{Refusal, RefusalKind};
use axum::http::StatusCode;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::entry::{entry, names, put_bytes};
use super::input::{self, Input, TimeField};
use super::{Answer, Failure, Json};
use crate::api::pb::operation::Operation;
use crate::api::pb::put_request::Ttl;
use crate::api::{Call, NOT_ALIVE, pb};
use crate::server::login::Right;

const KV: &str = "/v1/kv/";

const SWEPT_NAMES: usize = 1000;

pub async fn get(input: Input) -> Answer {
    let query = input.query(&["at"])?;
    let get = pb::GetRequest {
        db: query.number("db")?,
        key: input.key(KV, "")?,
        at: query.time("at"),
        local: false,
    };
    let found: pb::GetResponse = input.call(Operation::Get(get)).await?;
    Ok(Json(StatusCode::OK, entry(&found.version.ok_or(NOT_ALIVE)?)))
}

/// The body of a `PUT`. Unknown fields are refused, so that a misspelt TTL is noticed. The fields
/// of an entry are accepted, so that a client can send back what it read.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[expect(dead_code, reason = "an entry's other fields are only tolerated")]
struct Put {
    value: Option<String>,
    value_base64: Option<String>,
    ttl_seconds: Option<f64>,
    expires_at: Option<TimeField>,
    #[serde(rename = "clearTTL", alias = "clearTtl")]
    clear_ttl: Option<bool>,
    key: Option<IgnoredAny>,
    key_base64: Option<IgnoredAny>,
    version: Option<IgnoredAny>,
    created_at: Option<IgnoredAny>,
    updated_at: Option<IgnoredAny>,
    deleted: Option<IgnoredAny>,
    op: Option<IgnoredAny>,
    writer: Option<IgnoredAny>,
}

pub async fn put(input: Input) -> Answer {
    let (db, body) = (input.query(&[])?.number("db")?, input.json::<Put>()?);
    let value = input::value(body.value, body.value_base64)?;
    let ttl = match (body.ttl_seconds, body.expires_at) {
        _ if body.clear_ttl == Some(true) => None,
        (None, None) => Some(Ttl::KeepTtl(true)),
        (Some(seconds), None) if seconds > 0.0 => {
            Some(Ttl::TtlMs(((seconds * 1000.0).round() as u64).max(1)))
        }
        (Some(_), None) => return Err(Failure::bad("ttlSeconds must be above 0")),
        (None, Some(TimeField(text))) => {
            Some(Ttl::ExpiresAt(pb::Time { time: Some(pb::time::Time::Text(text)) }))
        }
        (Some(_), Some(_)) => return Err(Failure::bad("give ttlSeconds or expiresAt, not both")),
    };
    let put =
        pb::PutRequest { db, key: input.key(KV, "")?, value: value.clone(), ttl, condition: 0 };
    let version = pb::Version { value, ..written(&input, Operation::Put(put)).await? };
    let is_new = version.created_at == version.timestamp;
    Ok(Json(if is_new { StatusCode::CREATED } else { StatusCode::OK }, entry(&version)))
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Cas {
    expected_version: u64,
    value: Option<String>,
    value_base64: Option<String>,
}

pub async fn cas(input: Input) -> Answer {
    let key = input.key(KV, ":cas")?;
    let (db, body) = (input.query(&[])?.number("db")?, input.json::<Cas>()?);
    let value = input::value(body.value, body.value_base64)?;
    let expected = Some(pb::compare_and_swap_request::Expected::Version(body.expected_version));
    let cas = pb::CompareAndSwapRequest { db, key, value: value.clone(), expected };
    let version = pb::Version { value, ..written(&input, Operation::CompareAndSwap(cas)).await? };
    Ok(Json(StatusCode::OK, entry(&version)))
}

pub async fn delete(input: Input) -> Answer {
    let key = pb::KeyRequest { db: input.query(&[])?.number("db")?, key: input.key(KV, "")? };
    Ok(Json(
        StatusCode::OK,
        json!({ "entry": entry(&written(&input, Operation::Delete(key)).await?) }),
    ))
}

async fn written(input: &Input, operation: Operation) -> Result<pb::Version, Failure> {
    let write: pb::WriteResponse = input.call(operation).await?;
    Ok(write.version.filter(|_| write.applied).ok_or(NOT_ALIVE)?)
}

pub async fn scan(input: &Input, keys_only: bool) -> Result<pb::Page, Failure> {
    let query = input.query(&["prefix", "at", "limit", "cursor"])?;
    let scan = pb::ScanRequest {
        db: query.number("db")?,
        prefix: query.bytes("prefix"),
        at: query.time("at"),
        keys_only,
        limit: query.number("limit")?,
        cursor: query.text("cursor"),
    };
    input.call(Call::Scan(scan)).await
}

pub async fn list(input: Input) -> Answer {
    let page = scan(&input, true).await?;
    let mut listing = names(page.versions.iter().map(|version| &version.key[..]));
    listing["size"] = page.versions.len().into();
    Ok(Json::page(listing, page.cursor))
}

pub async fn history(input: Input) -> Answer {
    let (query, key) = (input.query(&["limit", "cursor"])?, input.key("/v1/admin/history/", "")?);
    let (db, limit, cursor) = (query.number("db")?, query.number("limit")?, query.text("cursor"));
    let is_first_page = cursor.is_empty();
    let diff = pb::DiffRequest { db, key: key.clone(), after: None, through: None, limit, cursor };
    let page: pb::Page = input.call(Call::Diff(diff)).await?;
    if page.versions.is_empty() && is_first_page {
        return Err(Refusal::fixed_with_kind(
            RefusalKind::NotFound,
            "NOTFOUND the key has no history",
        )
        .into());
    }
    let mut listing = json!({ "history": page.versions.iter().map(entry).collect::<Value>() });
    put_bytes(&mut listing, "key", &key);
    Ok(Json::page(listing, page.cursor))
}

pub async fn sweep(input: Input) -> Answer {
    input.gateway.require(Right::Administer, &input.author).await?;
    input.query(&[])?;
    if input.json::<std::collections::HashMap<String, IgnoredAny>>()?.contains_key("before") {
        return Err(Failure::bad(
            "a sweep takes no 'before': it retires the keys that have expired by now",
        ));
    }
    // This call advances log time to the cluster's clock, so every deadline that has passed takes
    // effect.
    let _: pb::TimeResponse = input.call(Call::Now(pb::Empty {})).await?;
    let failed = |error| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, error);
    let (swept, first_names) = input.gateway.node.sweep(SWEPT_NAMES).await.map_err(failed)?;
    let mut report = names(first_names.iter().map(Vec::as_slice));
    report["swept"] = swept.into();
    Ok(Json(StatusCode::OK, report))
}
