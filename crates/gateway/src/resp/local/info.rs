//! `INFO`, which describes this node. It contacts no other node, so it works without a quorum.

use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;
use std::time::UNIX_EPOCH;

use asofkv_cluster::backup::BackupStatus;
use asofkv_cluster::{ArchiveHealth, Status};
use asofkv_commands::{Args, Refusal, Reply};

use super::process;
use crate::resp::Server;
use crate::resp::discovery::Port;

async fn status(server: &Server) -> Result<Status, Refusal> {
    server.gateway.node.status().await.map_err(|error| Refusal::new(format!("ERR {error}")))
}

pub async fn info(server: &Server, port: Port, wanted: Args<'_>) -> Result<Reply, Refusal> {
    let status = status(server).await?;
    let asks_for =
        |name: &str| wanted.0.iter().any(|word| word.eq_ignore_ascii_case(name.as_bytes()));
    let wants_all = asks_for("all") || asks_for("everything");
    let wants_default = wanted.is_empty() || asks_for("default");
    let is_wanted =
        |title| wants_all || asks_for(title) || (wants_default && title != "Commandstats");
    let sections =
        sections(server, port, &status).into_iter().filter(|(title, _)| is_wanted(title));
    let sections: Vec<_> = sections.map(|(title, lines)| format!("# {title}\r\n{lines}")).collect();
    Ok(Reply::Text(sections.join("\r\n")))
}

/// It has only those of Redis's fields that AsofKV has a figure for.
pub async fn memory_stats(server: &Server) -> Result<Reply, Refusal> {
    let status = status(server).await?;
    let of_process = process::resident_bytes()
        .map(|[now, peak]| [("peak.allocated", peak), ("total.allocated", now)]);
    let fields = of_process.into_iter().flatten().chain([
        ("clients.normal", server.traffic.unsent_bytes.load(Relaxed) as u64),
        ("keys.count", status.keys.iter().map(|(_, keys, _)| *keys as u64).sum()),
        ("keys.resident", status.resident_keys),
        ("dataset.bytes", status.head_bytes),
        ("history.bytes", status.versions.ram_bytes.saturating_sub(status.head_bytes)),
    ]);
    Ok(Reply::fields(fields.map(|(name, number)| (name, Reply::Integer(number as i64)))))
}

pub fn reset_counters(server: &Server) {
    server.clients.reset_counters();
    server.diagnostics.commands.reset();
    server.traffic.received_bytes.store(0, Relaxed);
    server.traffic.sent_bytes.store(0, Relaxed);
}

fn lines(fields: &[(&str, &dyn Display)]) -> String {
    fields.iter().map(|(name, value)| format!("{name}:{value}\r\n")).collect()
}

/// The part of the memory budget that the live keys in RAM account for. They may fill only a fixed
/// share of the budget, as the rest is for history, caches and buffers. Their size is scaled up by
/// that share, so that writes get `OOM` when this figure reaches `maxmemory`, as they do in Redis.
/// A node that evicts keys stays below that.
fn used_memory(status: &Status) -> u64 {
    let scaled = u128::from(status.head_bytes) * status.memory_budget_bytes as u128;
    (scaled / u128::from(status.head_limit_bytes.max(1))) as u64
}

fn backup_lines(backup: Option<&BackupStatus>) -> String {
    let Some(BackupStatus { restorable_through, age, failure, .. }) = backup else {
        return lines(&[("backup_status", &"none")]);
    };
    let status = match (failure, restorable_through) {
        (Some(_), _) => "failing",
        (None, None) => "starting",
        (None, Some(_)) => "ok",
    };
    lines(&[
        ("backup_status", &status),
        ("backup_error", &failure.as_deref().unwrap_or_default().replace(char::is_control, " ")),
        ("backup_restorable_through", &restorable_through.unwrap_or_default().0),
        ("backup_age_ms", &age.as_millis()),
    ])
}

fn sections(server: &Server, port: Port, status: &Status) -> [(&'static str, String); 13] {
    let (clients, versions, uptime) = (&server.clients, &status.versions, server.started.elapsed());
    let keyspace =
        status.keys.iter().filter(|(_, keys, _)| *keys > 0).map(|(db, keys, expiring)| {
            format!("db{}:keys={keys},expires={expiring},avg_ttl=0\r\n", db.number())
        });
    let (archive_status, archive_error) = match &status.archive {
        ArchiveHealth::Absent => ("none", ""),
        ArchiveHealth::Working => ("ok", ""),
        ArchiveHealth::Failing(cause) => ("failing", cause.as_str()),
    };
    let (tracking, commands) = (server.gateway.node.tracking(), &server.diagnostics.commands);
    let resident = process::resident_bytes().map(|[now, _]| lines(&[("used_memory_rss", &now)]));
    let cpu = process::cpu_seconds().map(|seconds| {
        let [user, system] = seconds.map(|seconds| format!("{seconds:.6}"));
        lines(&[("used_cpu_sys", &system), ("used_cpu_user", &user)])
    });
    let mebibytes = |bytes: u64| format!("{:.2}M", bytes as f64 / f64::from(1 << 20));
    [
        (
            "Server",
            lines(&[
                ("redis_version", &server.redis_version()),
                ("asofkv_version", &env!("CARGO_PKG_VERSION")),
                ("cluster_version", &status.required_features.cluster_version()),
                ("redis_mode", &port.mode()),
                ("os", &std::env::consts::OS),
                ("arch_bits", &usize::BITS),
                ("process_id", &std::process::id()),
                ("tcp_port", &server.port),
                ("server_time_usec", &UNIX_EPOCH.elapsed().unwrap_or_default().as_micros()),
                ("uptime_in_seconds", &uptime.as_secs()),
                ("uptime_in_days", &(uptime.as_secs() / 86_400)),
            ]),
        ),
        (
            "Clients",
            lines(&[
                ("connected_clients", &clients.count()),
                ("maxclients", &clients.limit),
                ("blocked_clients", &server.gateway.node.blocked_clients()),
                ("tracking_clients", &tracking.clients()),
            ]),
        ),
        (
            "Memory",
            lines(&[
                ("used_memory", &used_memory(status)),
                ("used_memory_human", &mebibytes(used_memory(status))),
                ("maxmemory", &status.memory_budget_bytes),
                ("maxmemory_human", &mebibytes(status.memory_budget_bytes as u64)),
                ("maxmemory_policy", &"noeviction"),
            ]) + &resident.unwrap_or_default(),
        ),
        (
            "Persistence",
            lines(&[
                ("loading", &0),
                ("aof_enabled", &1),
                ("data_status", &status.data.name()),
                ("data_error", &status.data.cause().replace(char::is_control, " ")),
                ("damaged_directories", &status.damaged_directories),
                ("scrub_passes", &status.scrub_passes),
                ("audit_findings", &status.audit_findings),
            ]) + &backup_lines(status.backup.as_ref()),
        ),
        (
            "Stats",
            lines(&[
                ("total_connections_received", &clients.connections_received.load(Relaxed)),
                ("total_commands_processed", &clients.commands_processed.load(Relaxed)),
                ("total_net_input_bytes", &server.traffic.received_bytes.load(Relaxed)),
                ("total_net_output_bytes", &server.traffic.sent_bytes.load(Relaxed)),
                ("rejected_connections", &clients.connections_rejected.load(Relaxed)),
                ("keyspace_hits", &status.hits),
                ("keyspace_misses", &status.misses),
                ("expired_keys", &versions.expired_keys),
                ("evicted_keys", &0),
                ("tracking_total_keys", &tracking.tracked_keys()),
                ("total_error_replies", &commands.total_errors()),
            ]),
        ),
        server.role(port).info_section(),
        ("CPU", cpu.unwrap_or_default()),
        ("Commandstats", commands.command_lines()),
        ("Errorstats", commands.error_lines()),
        ("Cluster", lines(&[("cluster_enabled", &u8::from(port == Port::Cluster))])),
        (
            "Raft",
            lines(&[
                ("raft_node", &status.name),
                ("raft_role", &status.role.name()),
                ("raft_leader", &status.leader.as_deref().unwrap_or_default()),
                ("raft_term", &status.term),
                ("raft_applied_index", &status.applied_index),
                ("raft_voters", &status.voters),
                ("raft_last_log_index", &status.last_log_index),
                ("raft_purged_index", &status.purged_index),
                ("raft_log_bytes", &status.log_bytes),
            ]),
        ),
        (
            "Temporal",
            lines(&[
                ("log_time", &status.log_time.0),
                ("watermark", &versions.watermark.0),
                ("clock_offset_ms", &status.clock_offset_ms),
                ("total_versions", &versions.total_versions),
                ("ram_versions", &versions.ram_versions),
                ("disk_versions", &versions.disk_versions),
                ("archived_versions", &versions.archived_versions),
                ("collected_versions", &versions.collected_versions),
                ("ram_bytes", &versions.ram_bytes),
                ("disk_bytes", &versions.disk_bytes),
                ("archived_bytes", &versions.archived_bytes),
                ("live_key_bytes", &status.head_bytes),
                ("live_key_limit_bytes", &status.head_limit_bytes),
                ("resident_keys", &status.resident_keys),
                ("key_cache_evictions", &status.key_cache_evictions),
                ("disk_room_bytes", &status.disk_room_bytes),
                ("unfinished_erasures", &status.unfinished_erasures),
                ("archive_segments", &versions.segments),
                ("archive_cache_bytes", &versions.archive_cache_bytes),
                ("archive_status", &archive_status),
                ("archive_error", &archive_error),
            ]),
        ),
        ("Keyspace", keyspace.collect()),
    ]
}
