//! The routes about the cluster and its retention.

use std::collections::BTreeSet;
use std::time::Duration;

use asofkv_cluster::{ArchiveHealth, MemberStatus};
use asofkv_commands::time::format_unix_ms;
use axum::http::StatusCode;
use serde_json::{Value, json};

use super::entry::{put_bytes, time};
use super::input::Input;
use super::{Answer, Failure, Json};
use crate::api::{Call, pb};
use crate::server::login::Right;

const HOLDS: &str = "/v1/admin/holds/";

/// Describes the cluster as this node sees it. It needs no quorum.
pub async fn status(input: Input) -> Answer {
    input.gateway.require(Right::Inspect, &input.author).await?;
    input.query(&[])?;
    let failed = |error| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, error);
    let status = input.gateway.node.status().await.map_err(failed)?;
    let furthest = status.members.iter().filter_map(|member| member.applied_index).max();
    let member =
        |MemberStatus { name, address, is_voter, applied_index, build, .. }: &MemberStatus| {
            let role = match is_voter {
                true if status.leader.as_ref() == Some(name) => "leader",
                true => "follower",
                false => "learner",
            };
            let lag = furthest.zip(*applied_index).map(|(furthest, own)| furthest - own);
            json!({
                "name": name,
                "address": address,
                "role": role,
                "appliedIndex": applied_index,
                "lag": lag,
                "release": build.as_ref().map(|build| &build.release),
            })
        };
    let tier = |versions: u64, bytes: u64| json!({ "versions": versions, "bytes": bytes });
    let stats = &status.versions;
    let mut archive = tier(stats.archived_versions, stats.archived_bytes);
    archive["status"] = match &status.archive {
        ArchiveHealth::Absent => "none".into(),
        ArchiveHealth::Working => "ok".into(),
        ArchiveHealth::Failing(cause) => format!("failing: {cause}").into(),
    };
    let cluster = json!({
        "name": status.name,
        "clusterVersion": status.required_features.cluster_version(),
        "leader": status.leader,
        "hasQuorum": status.hears_a_quorum,
        "term": status.term,
        "logTime": time(status.log_time.0),
        "watermark": time(stats.watermark.0),
        "keys": status.keys.iter().map(|(_, alive, _)| alive).sum::<usize>(),
        "members": status.members.iter().map(member).collect::<Value>(),
        "tiers": {
            "ram": tier(stats.ram_versions, stats.ram_bytes),
            "disk": tier(stats.disk_versions, stats.disk_bytes),
            "archive": archive,
        },
    });
    Ok(Json(StatusCode::OK, cluster))
}

/// Lists the watermarks and the holds. It needs the same rights as listing the holds.
pub async fn retention(input: Input) -> Answer {
    input.query(&[])?;
    let pb::Holds { holds } = input.call(Call::ListHolds(pb::Empty {})).await?;
    let (retention, watermarks) = (input.gateway.node.retention(), input.gateway.node.watermarks());
    let prefixes = retention.prefixes().chain(watermarks.iter().map(|(prefix, _)| prefix));
    let listed = BTreeSet::from_iter(prefixes).into_iter().map(|prefix| {
        let seconds = Some(retention.of(prefix)).filter(|&kept| kept < Duration::MAX);
        let seconds = seconds.map(|kept| kept.as_secs_f64());
        let mut listed =
            json!({ "retentionSeconds": seconds, "time": time(watermarks.of(prefix).0) });
        put_bytes(&mut listed, "prefix", prefix);
        listed
    });
    let holds = holds.iter().map(|hold| {
        let expires_at = hold.expires_at_unix_ms.map(format_unix_ms);
        let mut listed = json!({ "at": time(hold.timestamp), "expiresAt": expires_at });
        put_bytes(&mut listed, "name", &hold.name);
        put_bytes(&mut listed, "prefix", &hold.prefix);
        listed
    });
    let (watermarks, holds): (Value, Value) = (listed.collect(), holds.collect());
    Ok(Json(StatusCode::OK, json!({ "watermarks": watermarks, "holds": holds })))
}

pub async fn hold(input: Input) -> Answer {
    let query = input.query(&["at", "prefix", "for", "skipCompacted"])?;
    let hold = pb::PlaceHoldRequest {
        name: input.key(HOLDS, "")?,
        at: query.time("at"),
        prefix: query.bytes("prefix"),
        skip_compacted: query.flag("skipCompacted")?,
        for_ms: query.duration("for")?.map(|lasts| lasts.as_millis() as u64),
    };
    let _: pb::Empty = input.call(Call::PlaceHold(hold)).await?;
    Ok(Json(StatusCode::OK, json!({})))
}

pub async fn release(input: Input) -> Answer {
    input.query(&[])?;
    let request = pb::ReleaseHoldRequest { name: input.key(HOLDS, "")? };
    let pb::ReleaseHoldResponse { released } = input.call(Call::ReleaseHold(request)).await?;
    Ok(Json(StatusCode::OK, json!({ "released": released })))
}
