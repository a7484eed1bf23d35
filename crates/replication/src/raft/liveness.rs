//! Timeouts that tell a busy leader from a lost quorum. Only a lost quorum makes a request fail.
//!
//! In every status exchange, the leader reports how long ago a quorum last acknowledged it. A
//! waiting request counts its timeout from that moment, or from its own start if that is later.
//! Status requests bypass the proposer and the state machine, so a slow command does not delay
//! them.

use std::time::{Duration, Instant};

use openraft::Instant as _;
use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;

use crate::environment::Env;
use crate::raft::Raft;
use crate::timing::Timing;

/// A node that has applied nothing for this long is not busy. Its disk has probably hung.
const LONGEST_APPLY: Duration = Duration::from_secs(60);
/// No request waits for longer than this, however busy the cluster is.
pub const LONGEST_WAIT: Duration = Duration::from_secs(600);

/// Remembers the latest signs of a working quorum, and times out waits by them.
pub struct Liveness {
    env: Env,
    timing: Timing,
    observed: Mutex<Observed>,
}

#[derive(Default)]
struct Observed {
    /// The last moment at which a leader is known to have been working with a quorum.
    quorum: Option<Instant>,
    /// The last of those moments at which this node was keeping up with that leader.
    kept_up: Option<Instant>,
    committed: StallTimer,
    applied: StallTimer,
}

/// A log index, and when it was last seen to move.
#[derive(Default)]
struct StallTimer(Option<(Option<u64>, Instant)>);

impl StallTimer {
    /// Returns how long the index has been unchanged. The count restarts whenever `is_idle` is
    /// true.
    fn stalled_for(&mut self, index: Option<u64>, is_idle: bool, now: Instant) -> Duration {
        self.0.take_if(|(last, _)| is_idle || *last != index);
        now.saturating_duration_since(self.0.get_or_insert((index, now)).1)
    }
}

/// How long ago a quorum last acknowledged this node as its leader.
pub fn quorum_silence(raft: &Raft) -> Duration {
    // openraft notes no acknowledgements for a leader that is its own quorum.
    if raft.voter_ids().eq([*raft.node_id()]) {
        return Duration::ZERO;
    }
    let acknowledged = raft.as_leader().ok().and_then(|leader| leader.last_quorum_acked());
    acknowledged.map_or(Duration::MAX, |at| at.elapsed())
}

impl Liveness {
    pub fn new(env: Env, timing: Timing) -> Self {
        Self { env, timing, observed: Mutex::default() }
    }

    /// On a working leader, returns how long ago it was last sure of a quorum that both
    /// acknowledges it and stores its entries.
    pub(crate) fn quorum_age(&self, raft: &Raft, applied: Option<u64>) -> Option<Duration> {
        let (committed, last) = {
            let metrics = raft.metrics();
            let metrics = metrics.borrow_watched();
            (metrics.local_committed.map(|id| id.index), metrics.last_log_index)
        };
        let (mut observed, now) = (self.observed.lock(), self.env.now());
        let commit_stall = observed.committed.stalled_for(committed, committed >= last, now);
        let is_working = observed.applied.stalled_for(applied, false, now) < LONGEST_APPLY;
        (is_working && raft.is_leader()).then(|| commit_stall.max(quorum_silence(raft)))
    }

    /// Records a leader's report. `has_its_entries` says whether this node's log has all that the
    /// leader has applied.
    pub fn note_quorum(&self, at: Instant, has_its_entries: bool, applied: Option<u64>) {
        let mut observed = self.observed.lock();
        observed.quorum = observed.quorum.max(Some(at));
        if has_its_entries
            && observed.applied.stalled_for(applied, false, self.env.now()) < LONGEST_APPLY
        {
            observed.kept_up = observed.kept_up.max(Some(at));
        }
    }

    /// Returns when a leader was last known to have a quorum.
    pub fn last_quorum(&self) -> Option<Instant> {
        self.observed.lock().quorum
    }

    /// Whether a leader has had a quorum too recently for the quorum to count as lost.
    pub fn has_recent_quorum(&self) -> bool {
        let age = self.last_quorum().map(|at| self.env.now().saturating_duration_since(at));
        age.is_some_and(|age| age < self.timing.quorum_loss())
    }

    /// Waits for something that the leader must do. Returns `None` if the quorum is in doubt.
    pub async fn wait_for_leader<T>(&self, event: impl Future<Output = T>) -> Option<T> {
        self.wait(self.env.now(), |observed| observed.quorum, event).await
    }

    /// Waits for something that needs this node to apply the log. Returns `None` if the quorum is
    /// in doubt, or if this node has fallen behind the leader.
    pub async fn wait_for_apply<T>(
        &self,
        began: Instant,
        event: impl Future<Output = T>,
    ) -> Option<T> {
        self.wait(began, |observed| observed.kept_up, event).await
    }

    async fn wait<T>(
        &self,
        began: Instant,
        last_sign: fn(&Observed) -> Option<Instant>,
        event: impl Future<Output = T>,
    ) -> Option<T> {
        let (mut event, mut start) = (std::pin::pin!(event), began);
        loop {
            if let Some(outcome) =
                self.env.timeout_at(start + self.timing.quorum_wait(), &mut event).await
            {
                return Some(outcome);
            }
            let later = last_sign(&self.observed.lock());
            start = later.filter(|&at| at > start && at < began + LONGEST_WAIT)?;
        }
    }
}
