//! What a node is started with, and the timing that all nodes share.

use std::path::PathBuf;
use std::time::Duration;

use openraft::SnapshotPolicy;

use crate::{ArchiveUrl, PeerSecurity};

pub const RELEASE: &str = env!("CARGO_PKG_VERSION");

#[derive(Clone, Debug)]
pub struct Config {
    /// Fixed at the first start, where it defaults to the peer address.
    pub name: Option<String>,
    pub data_dir: PathBuf,
    /// The peer addresses of the founding nodes. Empty for a cluster of one.
    pub peers: Vec<String>,
    pub advertise_address: Option<String>,
    pub peer_security: PeerSecurity,
    pub memory_bytes: usize,
    /// How much of the log to keep for a node that falls behind, before it needs a snapshot.
    pub log_retention_bytes: u64,
    /// Free space that is kept for deletes and for other programs. By default it follows the disk's size.
    pub disk_reserve_bytes: Option<u64>,
    pub archive_url: Option<ArchiveUrl>,
}

/// How long a request waits for a quorum: under the five seconds promised, over one failover.
pub const QUORUM_WAIT: Duration = Duration::from_millis(4500);

/// The pause before a leader that did not answer is asked again.
pub const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// Also how long a heartbeat may take.
const HEARTBEAT_MS: u64 = 150;
const ELECTION_MIN_MS: u64 = 500;
/// Also the leader's lease. A failover takes the lease and one election timeout: 1.3 to 1.6 s.
const ELECTION_MAX_MS: u64 = 800;

/// A leader that has heard from no quorum for this long has lost it.
pub const QUORUM_LOSS: Duration = Duration::from_millis(2 * ELECTION_MAX_MS);

/// An entry takes no more requests, and a message to a follower no more entries, past this size.
pub const BATCH_BYTES: usize = 1 << 20;

/// How much may be sent to a peer and not yet answered.
pub const WINDOW_BYTES: usize = 16 << 20;

/// Above the largest entry: a full batch, then one request's 64 MiB of versions and of reply.
pub const MESSAGE_BYTES: usize = 256 << 20;

impl Config {
    pub(crate) fn log_memory_bytes(&self) -> usize {
        self.memory_bytes / 8
    }

    pub(crate) fn store_memory_bytes(&self) -> usize {
        self.memory_bytes - self.log_memory_bytes()
    }
}

pub fn raft_config() -> openraft::Config {
    openraft::Config {
        cluster_name: "asofkv".to_owned(),
        heartbeat_interval: HEARTBEAT_MS,
        election_timeout_min: ELECTION_MIN_MS,
        election_timeout_max: ELECTION_MAX_MS,
        enable_pre_vote: Some(true),
        // A restarted leader has forgotten its lease and its pending effects.
        enable_leader_restore: Some(false),
        quorum_loss_probe_interval: Some(QUORUM_LOSS.as_millis() as u64),
        backoff: "25ms 50ms 100ms ...300ms".to_owned(),
        max_payload_entries: 1024,

        // `duties` snapshots and purges by bytes, which openraft cannot count.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        ..openraft::Config::default()
    }
}
