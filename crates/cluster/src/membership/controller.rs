//! What the leader does about the membership unasked.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::changes::commit;
use crate::error::Result;
use crate::node::Node;
use crate::types::{MembershipStep, NodeId, StoredMembership};

const INTERVAL: Duration = Duration::from_millis(400);

pub async fn run(node: Arc<Node>) -> Result<()> {
    // A learner has caught up once it has what this node had applied two rounds ago.
    let mut applied = [None; 2];
    loop {
        sleep(INTERVAL).await;
        let _turn = node.membership_lock.lock().await;
        let (membership, goal) = (node.membership(), applied[0]);
        applied = [applied[1], node.replica.progress().index];
        if node.group.is_leader()
            && node.replica.state().members.membership.log_id() == membership.log_id()
        {
            reconcile(&node, &membership, goal).await;
        }
    }
}

/// A step that fails is taken again in the next round.
async fn reconcile(node: &Node, membership: &StoredMembership, goal: Option<u64>) {
    if membership.get_joint_config().len() > 1 {
        tracing::info!("finishing a change of the membership that was cut short");
        let _ = commit(node, Vec::new()).await;
    } else if let Some((learner, predecessors)) =
        goal.and_then(|goal| promotion(node, membership, goal))
    {
        let news = if predecessors.is_empty() { "votes" } else { "has replaced its old self" };
        if commit(
            node,
            vec![
                MembershipStep::AddVoterIds([learner].into()),
                MembershipStep::RemoveVoters(predecessors),
            ],
        )
        .await
        .is_ok()
            && let Some(member) = membership.get_node(&learner)
        {
            tracing::info!("{} has caught up, and {news}", member.name);
        }
    }
}

/// A learner that is due its vote, and the voters that it replaces.
fn promotion(
    node: &Node,
    membership: &StoredMembership,
    goal: u64,
) -> Option<(NodeId, BTreeSet<NodeId>)> {
    let live = &node.vitals.peer_statuses().live;
    let goal = goal.max(membership.log_id().as_ref()?.index);
    let name = |id: &NodeId| membership.get_node(id).map(|member| &member.name);
    membership.membership().learner_ids().find_map(|learner| {
        live.get(&learner).filter(|report| report.applied_index >= goal && !report.is_leaving)?;
        let predecessors: BTreeSet<_> =
            membership.voter_ids().filter(|voter| name(voter) == name(&learner)).collect();
        (!predecessors.iter().any(|old| live.contains_key(old))).then_some((learner, predecessors))
    })
}
