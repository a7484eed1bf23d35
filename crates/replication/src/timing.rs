//! Raft's heartbeat and election timeout, and the other timeouts that follow from them.

use std::time::Duration;

use openraft::SnapshotPolicy;

/// The validated heartbeat interval and election timeout.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    heartbeat_interval: Duration,
    election_timeout: Duration,
}

impl Timing {
    /// The election timeout for which the fixed timeouts in this crate are stated.
    const BASE_ELECTION_TIMEOUT: Duration = Duration::from_secs(1);

    /// The error names the flags that set the two values.
    pub fn new(heartbeat_interval: Duration, election_timeout: Duration) -> Result<Self, String> {
        if heartbeat_interval < Duration::from_millis(10) {
            Err("--heartbeat-interval must be at least 10ms".to_owned())
        } else if election_timeout > Duration::from_secs(60) {
            Err("--election-timeout must be at most 60s".to_owned())
        } else if election_timeout < 3 * heartbeat_interval {
            Err(format!(
                "--election-timeout ({election_timeout:?}) must be at least three times \
                 --heartbeat-interval ({heartbeat_interval:?})"
            ))
        } else {
            Ok(Self { heartbeat_interval, election_timeout })
        }
    }

    /// Lengthens a timeout for a call to a peer in proportion to the election timeout.
    pub fn scale(self, timeout: Duration) -> Duration {
        timeout
            .mul_f64(self.election_timeout.div_duration_f64(Self::BASE_ELECTION_TIMEOUT).max(1.0))
    }

    /// How long a request waits while there is no sign of a quorum. That is longer than a failover,
    /// and by default under five seconds.
    pub fn quorum_wait(self) -> Duration {
        self.scale(Duration::from_millis(4500))
    }

    /// A leader that has heard from no quorum for this long has lost it.
    pub fn quorum_loss(self) -> Duration {
        2 * self.election_timeout
    }

    pub(crate) fn raft_config(self) -> openraft::Config {
        let election_ms = self.election_timeout.as_millis() as u64;
        openraft::Config {
            cluster_name: "asofkv".to_owned(),
            // This is also how long a heartbeat may take, so it must exceed the round trip.
            heartbeat_interval: self.heartbeat_interval.as_millis() as u64,
            // A follower waits for the leader's lease, which is the maximum, and then for a random
            // time in this range.
            election_timeout_min: election_ms * 2 / 5,
            election_timeout_max: election_ms,
            enable_pre_vote: Some(true),
            // A restarted leader has forgotten its lease and its pending effects.
            enable_leader_restore: Some(false),
            quorum_loss_probe_interval: Some(self.quorum_loss().as_millis() as u64),
            backoff: "25ms 50ms 100ms ...300ms".to_owned(),
            max_payload_entries: 1024,

            // `group::log_compaction` snapshots and purges by bytes, which openraft cannot count.
            snapshot_policy: SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: u64::MAX,
            ..openraft::Config::default()
        }
    }
}
