//! The gauges and counters that are read from the node's status at each scrape or export.

use std::sync::Arc;
use std::time::{Duration, Instant};

use asofkv_cluster::{ArchiveHealth, DataHealth, Node, Role, Status};
use opentelemetry::KeyValue;
use parking_lot::Mutex;

/// Each metric has its own callback. The status is cached for this long, so that one scrape
/// computes it once.
const SHARED_FOR: Duration = Duration::from_millis(50);

/// A metric's name, its help text, and the function that reads it from the status.
type Metric<T> = (&'static str, &'static str, fn(&Status) -> T);

#[rustfmt::skip]
const GAUGES: &[Metric<f64>] = &[
    ("raft_is_leader", "Whether this node leads.", |s| (s.role == Role::Leader).into()),
    ("raft_has_leader", "Whether this node knows of a leader, and hears a quorum.", |s| (s.leader.is_some() && s.hears_a_quorum).into()),
    ("cluster_version", "The cluster version, which finalizing an upgrade raises.", |s| s.required_features.cluster_version().into()),
    ("raft_term", "The current term.", |s| s.term as f64),
    ("raft_voters", "Members that vote.", |s| s.voters as f64),
    ("raft_live_voters", "Voters that answer this node.", |s| s.members.iter().filter(|m| m.is_voter && m.applied_index.is_some()).count() as f64),
    ("raft_committed_index", "The last entry known to be committed.", |s| s.committed_index as f64),
    ("raft_applied_index", "The last entry applied.", |s| s.applied_index as f64),
    ("raft_lag_entries", "How far this node is behind the furthest that answers it.", |s| lag(s) as f64),
    ("raft_log_bytes", "The size of the Raft log.", |s| s.log_bytes as f64),
    ("temporal_live_keys", "Keys that are alive, in all databases.", |s| s.keys.iter().map(|db| db.1 as f64).sum()),
    ("temporal_total_versions", "Versions stored, in all tiers.", |s| s.versions.total_versions as f64),
    ("temporal_watermark_lag_seconds", "How far holds and long reads keep collection behind the retention.", |s| s.watermark_lag.as_secs_f64()),
    ("temporal_archive_failing", "Whether the archive is in trouble.", |s| matches!(s.archive, ArchiveHealth::Failing(_)).into()),
    ("backup_age_seconds", "How old the latest restorable instant is; 0 without --backup-url.", |s| s.backup.as_ref().map_or(0.0, |it| it.age.as_secs_f64())),
    ("backup_max_lag_seconds", "The setting backup.max_lag; 0 without --backup-url.", |s| s.backup.as_ref().map_or(0.0, |it| it.max_lag.as_secs_f64())),
    ("backup_failing", "Whether this node leads, and cannot store or prune backups.", |s| s.backup.as_ref().is_some_and(|it| it.failure.is_some()).into()),
    ("clock_offset_seconds", "How far this machine's clock is ahead of the cluster's.", |s| s.clock_offset_ms as f64 / 1e3),
    ("memory_live_keys_bytes", "The memory that the live keys in RAM take.", |s| s.head_bytes as f64),
    ("memory_live_keys_limit_bytes", "Writes get OOM once one collection takes this much, or all live keys at cluster version 1.", |s| s.head_limit_bytes as f64),
    ("memory_resident_keys", "Keys that are in RAM.", |s| s.resident_keys as f64),
    ("disk_room_bytes", "Writes get OOM once no room is left.", |s| s.disk_room_bytes as f64),
    ("data_damaged", "Whether this node serves no data, because it is damaged or being rebuilt.", |s| (s.data != DataHealth::Healthy).into()),
    ("damaged_directories", "Directories of damaged data that rebuilds have kept aside.", |s| s.damaged_directories as f64),
    ("unfinished_erasures", "Keys whose erasure has not yet reached every node and the archive.", |s| s.unfinished_erasures as f64),
];

const TIERS: [&str; 3] = ["ram", "disk", "archive"];

#[rustfmt::skip]
const BY_TIER: &[Metric<[u64; 3]>] = &[
    ("temporal_tier_versions", "Versions, by the fastest tier that has them.", |s| [s.versions.ram_versions, s.versions.disk_versions, s.versions.archived_versions]),
    ("temporal_tier_bytes", "The size of each tier.", |s| [s.versions.ram_bytes, s.versions.disk_bytes, s.versions.archived_bytes]),
];

/// The Prometheus exporter appends `_total` to these names.
#[rustfmt::skip]
const COUNTERS: &[Metric<u64>] = &[
    ("keyspace_hits", "Keys that reads found.", |s| s.hits),
    ("keyspace_misses", "Keys that reads did not find.", |s| s.misses),
    ("expired_keys", "Deadlines that have passed.", |s| s.versions.expired_keys),
    ("key_cache_evictions", "Live keys that have left RAM, and stay on disk.", |s| s.key_cache_evictions),
    ("cas_conflicts", "Conditional writes that this node, as the leader, found out of date.", |s| s.conflicts),
    ("allocations", "Memory allocations, not counting those of RocksDB.", |_| crate::allocator::allocations()),
    ("scrub_passes", "Times that the whole store has been read and found sound.", |s| s.scrub_passes),
    ("audit_findings", "Signs of altered history that audits found on this node, or reported to it.", |s| s.audit_findings),
    ("temporal_collected_versions", "Versions deleted behind the watermarks.", |s| s.versions.collected_versions),
];

fn lag(status: &Status) -> u64 {
    let furthest = status.members.iter().filter_map(|member| member.applied_index).max();
    furthest.unwrap_or(0).max(status.committed_index).saturating_sub(status.applied_index)
}

struct Source {
    node: Arc<Node>,
    latest: Mutex<Option<(Instant, Status)>>,
}

impl Source {
    /// Returns `None` if the store fails. The node reports that failure itself, by stopping.
    fn read<T>(&self, read: fn(&Status) -> T) -> Option<T> {
        let mut latest = self.latest.lock();
        if latest.as_ref().is_none_or(|(taken, _)| taken.elapsed() > SHARED_FOR) {
            *latest = self.node.status_blocking().ok().map(|status| (Instant::now(), status));
        }
        latest.as_ref().map(|(_, status)| read(status))
    }
}

pub fn observe(node: Arc<Node>) {
    let meter = opentelemetry::global::meter("asofkv");
    let source = Arc::new(Source { node, latest: Mutex::default() });
    for &(name, help, read) in GAUGES {
        let (gauge, source) =
            (meter.f64_observable_gauge(name).with_description(help), source.clone());
        gauge
            .with_callback(move |gauge| {
                source.read(read).into_iter().for_each(|value| gauge.observe(value, &[]))
            })
            .build();
    }
    for &(name, help, read) in BY_TIER {
        let (gauge, source) =
            (meter.u64_observable_gauge(name).with_description(help), source.clone());
        gauge
            .with_callback(move |gauge| {
                for (value, tier) in source.read(read).into_iter().flatten().zip(TIERS) {
                    gauge.observe(value, &[KeyValue::new("tier", tier)]);
                }
            })
            .build();
    }
    for &(name, help, read) in COUNTERS {
        let (counter, source) =
            (meter.u64_observable_counter(name).with_description(help), source.clone());
        counter
            .with_callback(move |counter| {
                source.read(read).into_iter().for_each(|value| counter.observe(value, &[]))
            })
            .build();
    }
}
