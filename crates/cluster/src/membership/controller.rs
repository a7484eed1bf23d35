//! The membership controller, which runs on the leader. It promotes learners that have caught up,
//! and finishes changes that were interrupted.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use asofkv_replication::{Group, MembershipStep, NodeId, Result, StoredMembership};
use tokio::time::sleep;

use super::changes::MembershipChanges;
use crate::status_exchange::LatestStatuses;

const INTERVAL: Duration = Duration::from_millis(400);

pub struct MembershipController {
    pub group: Arc<Group>,
    pub changes: Arc<MembershipChanges>,
    pub statuses: Arc<LatestStatuses>,
}

impl MembershipController {
    pub async fn run(self) -> Result<()> {
        // A learner has caught up once it has what this node had applied two rounds ago.
        let mut applied = [None; 2];
        loop {
            sleep(INTERVAL).await;
            let _guard = self.changes.lock.lock().await;
            let (membership, target_index) = (self.group.membership(), applied[0]);
            applied = [applied[1], self.group.replica().progress().index];
            if self.group.is_leader()
                && self.group.replica().state().members.membership.log_id() == membership.log_id()
            {
                self.reconcile(&membership, target_index).await;
            }
        }
    }

    /// Takes at most one step. A step that fails is tried again in the next round.
    async fn reconcile(&self, membership: &StoredMembership, target_index: Option<u64>) {
        if membership.get_joint_config().len() > 1 {
            tracing::info!("finishing a change of the membership that was cut short");
            let _ = self.changes.commit(Vec::new()).await;
        } else if let Some((learner, predecessors)) =
            target_index.and_then(|target_index| self.promotion(membership, target_index))
        {
            let outcome = if predecessors.is_empty() {
                "votes"
            } else {
                "has replaced the voter of the same name"
            };
            if self
                .changes
                .commit(vec![
                    MembershipStep::AddVoterIds([learner].into()),
                    MembershipStep::RemoveVoters(predecessors),
                ])
                .await
                .is_ok()
                && let Some(member) = membership.get_node(&learner)
            {
                tracing::info!("{} has caught up, and {outcome}", member.name);
            }
        }
    }

    /// Returns a learner that is ready to vote, and the voters with the same name that it replaces.
    fn promotion(
        &self,
        membership: &StoredMembership,
        target_index: u64,
    ) -> Option<(NodeId, BTreeSet<NodeId>)> {
        let live = &self.statuses.get().live;
        let target_index = target_index.max(membership.log_id().as_ref()?.index);
        let name = |id: &NodeId| membership.get_node(id).map(|member| &member.name);
        membership.membership().learner_ids().find_map(|learner| {
            live.get(&learner)
                .filter(|status| status.applied_index >= target_index && !status.is_leaving)?;
            let predecessors: BTreeSet<_> =
                membership.voter_ids().filter(|voter| name(voter) == name(&learner)).collect();
            (!predecessors.iter().any(|old| live.contains_key(old)))
                .then_some((learner, predecessors))
        })
    }
}
