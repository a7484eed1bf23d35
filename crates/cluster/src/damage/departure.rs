//! Decides when a running node that has found damage may stop voting, in order to be rebuilt.
//!
//! A node whose store is damaged still has its log, so its votes and acknowledgements are valid.
//! It keeps giving them for as long as the cluster would otherwise lose its quorum, for example
//! while another node's disk is being replaced.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_proto::internal::NodeStatus;
use asofkv_proto::internal::change_request::Change;
use asofkv_proto::internal::node_status::Damage as Reported;
use asofkv_replication::{
    Damage, Error, Group, Observer, Result, StoredMembership, Supervisor, is_quorum,
};
use tokio::time::sleep;

use super::{cannot_be_rebuilt, other_addresses};
use crate::config::Config;
use crate::data_dir::DataDir;
use crate::health::Health;
use crate::membership::MembershipChanges;
use crate::status_exchange::StatusReporter;

/// The pause between two checks is random, so that two damaged nodes do not keep colliding.
const CHECK_INTERVAL_MS: std::ops::Range<u64> = 200..600;

/// The task that takes a damaged node out of its cluster.
pub struct Departure {
    pub config: Config,
    pub dir: Arc<DataDir>,
    pub group: Arc<Group>,
    pub supervisor: Supervisor,
    pub health: Arc<Health>,
    pub reporter: Arc<StatusReporter>,
    pub changes: Arc<MembershipChanges>,
    /// Releases the subscribers and blocked clients, whom a damaged node would leave waiting.
    pub observer: Arc<dyn Observer>,
}

impl Departure {
    /// Waits for damage, and ends with the error that stops the node.
    pub async fn run(self) -> Result<()> {
        let (Damage { cause, can_vote }, dir) = (self.supervisor.damaged().await, &self.dir);
        let record = |can_vote| {
            let membership = self.group.membership();
            let mut peers = other_addresses(&self.config, dir, &membership, None);
            peers.retain(|_| !membership.voter_ids().eq([dir.node_id]));
            dir.record_damage(&Damage { cause: cause.clone(), can_vote }, &peers)
        };
        // A failure to record the damage must not cost the cluster this node's vote.
        if let Err(error) = record(can_vote) {
            tracing::warn!("the damage could not be recorded: {error}");
        }
        tracing::error!("this node's data is damaged, so it no longer serves any: {cause}");
        loop {
            self.observer.skipped_entries();
            let membership = self.group.membership();
            if membership.voter_ids().eq([dir.node_id]) {
                return Err(cannot_be_rebuilt(&self.config, &cause));
            }
            let committed = self.group.log().committed().map(|id| id.index);
            let can_vote = || self.supervisor.damage().is_some_and(|damage| damage.can_vote);
            if can_vote() {
                sleep(Duration::from_millis(rand::random_range(CHECK_INTERVAL_MS))).await;
            }
            if !can_vote() || membership.nodes().count() == 0 || self.try_to_depart(committed).await
            {
                return record(false).and(Err(Error::NeedsRebuild(cause)));
            }
        }
    }

    /// Returns whether the cluster no longer needs this node's vote. Healthy voters count only once
    /// they have applied `committed`.
    async fn try_to_depart(&self, committed: Option<u64>) -> bool {
        let (membership, me) = (self.group.membership(), self.dir.node_id);
        let leader = self.group.leader().map(|leader| leader.id.node_id);
        let is_settled = membership.get_joint_config().len() == 1
            && *membership.log_id() <= self.group.log().committed();
        let Some(leader) = leader.filter(|&leader| is_settled && leader != me) else {
            return false;
        };

        // Set this before asking the others, so that of two damaged nodes at least one sees that
        // the other is departing.
        self.health.is_departing.store(true, Relaxed);
        let stays = |status: &NodeStatus| match status.damage() {
            Reported::None => !status.is_leaving && Some(status.applied_index) >= committed,
            damage => damage == Reported::Voting,
        };
        let mut staying = self.reporter.live_voters(&membership).await;
        staying.retain(|(_, status)| stays(status));
        let has_healthy_leader =
            staying.iter().any(|(id, it)| *id == leader && it.damage() == Reported::None);
        let staying: Vec<_> = staying.into_iter().map(|(id, _)| id).collect();
        let has_departed = has_healthy_leader
            && (is_quorum(&membership, &staying) || self.leave_a_pair(&membership).await);
        self.health.is_departing.store(has_departed, Relaxed);
        has_departed
    }

    /// With two voters, the healthy one is no quorum alone, so the damaged one asks to be removed
    /// first.
    async fn leave_a_pair(&self, membership: &StoredMembership) -> bool {
        membership.voter_ids().count() == 2
            && self.changes.request(Change::Remove(self.dir.node_id)).await.is_ok()
    }
}
