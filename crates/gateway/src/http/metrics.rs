//! The node's status, in Prometheus's text format.

use std::sync::Arc;

use asofkv_cluster::{Node, Role};
use axum::extract::State;
use axum::http::StatusCode;

use super::Failure;

pub async fn metrics(State(node): State<Arc<Node>>) -> Result<String, Failure> {
    let status = node
        .status()
        .await
        .map_err(|error| Failure::new(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    let (versions, keys) =
        (status.versions, status.keys.iter().map(|(_, alive, _)| *alive as u64).sum());
    let gauges = [
        ("raft_is_leader", "Whether this node leads.", u64::from(status.role == Role::Leader)),
        ("raft_term", "The current term.", status.term),
        ("raft_applied_index", "The last log entry applied.", status.applied_index),
        ("temporal_live_keys", "Keys that are alive, in all databases.", keys),
        ("temporal_total_versions", "Versions stored, in all tiers.", versions.total_versions),
        ("temporal_ram_versions", "Versions in RAM.", versions.ram_versions),
        (
            "temporal_disk_versions",
            "Versions that are on disk and not in RAM.",
            versions.disk_versions,
        ),
        (
            "temporal_archived_versions",
            "Versions that only the archive has.",
            versions.archived_versions,
        ),
        ("temporal_ram_bytes", "The size of the RAM tier.", versions.ram_bytes),
        ("temporal_disk_bytes", "The size of the disk tier.", versions.disk_bytes),
        ("temporal_archived_bytes", "The size of the archive.", versions.archived_bytes),
    ];
    Ok(gauges
        .map(|(name, help, value)| {
            format!("# HELP {name} {help}\n# TYPE {name} gauge\n{name} {value}\n")
        })
        .concat())
}
