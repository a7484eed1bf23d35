//! Makes the membership follow a StatefulSet's number of replicas, and makes its pods stop one at a
//! time.
//!
//! New pods join like any other node. A member is *surplus* if its ordinal is not below the desired
//! count, and only that removes it: neither SIGTERM nor silence does. A surplus pod asks for its own
//! removal as it stops, so it votes for as long as it counts as a voter. If it is gone before that,
//! the leader removes it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_commands::Feature;
use asofkv_proto::internal::change_request::Change;
use asofkv_replication::{Group, LeaderChange, Result, is_quorum};
use tokio::time::{Instant, sleep};

use super::changes::MembershipChanges;
use crate::health::{DataHealth, Health};
use crate::kubernetes::{Desired, StatefulSet};

const INTERVAL: Duration = Duration::from_secs(1);
/// The pause of a pod that waits to stop is random, so that two such pods do not keep colliding. It
/// is longer than an answer of the API is cached, so that the count is from after the signal.
const TURN_INTERVAL_MS: std::ops::Range<u64> = 550..1100;
const REMINDER_INTERVAL: Duration = Duration::from_secs(60);

pub struct Scaling {
    pub set: Arc<StatefulSet>,
    pub name: String,
    /// The number of nodes in `--peers`. New pods join through them, so they are never surplus.
    pub founders: usize,
    pub group: Arc<Group>,
    pub changes: Arc<MembershipChanges>,
    pub health: Arc<Health>,
}

/// What a pod that has been asked to stop must do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    Stop,
    /// It is surplus, so it must leave the cluster before it stops.
    Leave,
}

/// The leader's part, and readiness.
impl Scaling {
    pub async fn run(self: Arc<Self>) -> Result<()> {
        loop {
            sleep(INTERVAL).await;
            if let Some(leader) = self.group.leader().filter(|_| self.group.is_taking_writes()) {
                self.remove_silent_surplus().await;
                if self.is_forming()
                    && matches!(self.wanted().await, Some(wanted) if self.voters() >= wanted)
                {
                    self.group.commit(leader.id.term, LeaderChange::Formed).await;
                }
            }
        }
    }

    async fn remove_silent_surplus(&self) {
        let membership = self.group.membership();
        for id in self.changes.statuses.get().silent.clone() {
            if let Some(member) = membership.get_node(&id)
                && self.is_surplus(&member.name).await
            {
                // This is refused if the rest would have no quorum, and is then tried again.
                let _ = self.changes.make(Change::Remove(id)).await;
            }
        }
    }

    /// Whether the cluster has once had all its voters. Scaling up later does not make it unready.
    pub async fn has_formed(&self) -> bool {
        !self.is_forming() || self.voters() >= self.wanted().await.unwrap_or(self.founders)
    }

    /// A cluster that has ever lost a member, or that is being upgraded, is not new.
    fn is_forming(&self) -> bool {
        let state = self.group.replica().state();
        !state.has_formed
            && state.members.retired.is_empty()
            && state.settings.features.has(Feature::FormedMark)
    }

    fn voters(&self) -> usize {
        let members = &self.group.replica().state().members;
        members.membership.voter_ids().filter(|&id| members.is_voter(id)).count()
    }

    async fn wanted(&self) -> Option<usize> {
        match self.set.desired().await {
            Desired::Replicas(replicas) => Some(replicas.max(self.founders)),
            Desired::Stopped | Desired::Unknown => None,
        }
    }

    async fn is_surplus(&self, name: &str) -> bool {
        match self.set.ordinal(name).filter(|&ordinal| ordinal >= self.founders) {
            Some(ordinal) => self.wanted().await.is_some_and(|wanted| ordinal >= wanted),
            None => false,
        }
    }
}

/// Stopping.
impl Scaling {
    /// Waits until this pod can stop without being the second voter that is down. A StatefulSet's
    /// rollout does not check that, and a disruption budget sees it only seconds later.
    pub async fn wait_for_turn(&self) -> Turn {
        let mut next_reminder = Instant::now() + Duration::from_secs(3);
        loop {
            let applied = self.group.replica().progress().index.unwrap_or(0);
            sleep(Duration::from_millis(rand::random_range(TURN_INTERVAL_MS))).await;
            if !self.is_needed().await || self.set.skips_waiting().await {
                return Turn::Stop;
            } else if self.is_surplus(&self.name).await {
                return Turn::Leave;
            }
            let mut missing = self.missing_voters(applied).await;
            if missing.is_empty() {
                // Set this before asking again, so that of two pods at least one sees the other.
                self.health.is_leaving.store(true, Relaxed);
                missing = self.missing_voters(applied).await;
                if missing.is_empty() {
                    return Turn::Stop;
                }
                self.health.is_leaving.store(false, Relaxed);
            }
            if Instant::now() >= next_reminder {
                let advice = match self.set.desired().await {
                    Desired::Replicas(replicas) if replicas < self.founders => {
                        format!("; the StatefulSet needs at least {} replicas", self.founders)
                    }
                    _ => String::new(),
                };
                let missing = missing.join(" and ");
                tracing::warn!("not stopping yet, because {missing} must be back first{advice}");
                next_reminder = Instant::now() + REMINDER_INTERVAL;
            }
        }
    }

    /// Has this surplus pod removed, unless the count changes again or the cluster stops.
    pub async fn leave_the_cluster(&self) {
        while let Err(refusal) = self.changes.request(Change::Remove(self.group.node_id())).await {
            tracing::warn!("not stopping yet: {}", refusal.text);
            sleep(INTERVAL).await;
            if self.wait_for_turn().await == Turn::Stop {
                return;
            }
        }
        tracing::info!("this node has left the cluster, which has been scaled down");
    }

    /// Whether this node's vote helps a cluster that is meant to keep running.
    async fn is_needed(&self) -> bool {
        let membership = self.group.membership();
        let live = self.changes.reporter.live_voters(&membership).await;
        self.health.data() == DataHealth::Healthy
            && membership.voter_ids().any(|id| id == self.group.node_id())
            && is_quorum(&membership, &Vec::from_iter(live.iter().map(|(id, _)| *id)))
            && self.set.desired().await != Desired::Stopped
            && !self.set.is_namespace_being_deleted().await
    }

    /// Names the other voters that are down, stopping, or short of the index `applied`.
    async fn missing_voters(&self, applied: u64) -> Vec<String> {
        let (membership, me) = (self.group.membership(), self.group.node_id());
        let mut live = self.changes.reporter.live_voters(&membership).await;
        live.retain(|(_, status)| !status.is_leaving && status.applied_index >= applied);
        let missing = membership
            .voter_ids()
            .filter(|id| *id != me && live.iter().all(|(live, _)| live != id));
        missing.filter_map(|id| Some(membership.get_node(&id)?.name.clone())).collect()
    }
}
