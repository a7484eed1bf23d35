//! The changes that are asked of the leader, and the checks that they must pass there.

use std::collections::BTreeSet;

use asofkv_commands::Refusal;
use asofkv_proto::internal as pb;
use asofkv_proto::internal::change_request::Change;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use crate::config::RETRY_PAUSE;
use crate::membership::upgrade;
use crate::membership::upgrade::check_support;
use crate::node::Node;
use crate::status_exchange;
use crate::transport::TrafficClass;
use crate::types::{Member, MembershipStep, NodeId, StoredMembership};

type Outcome = Result<(), Refusal>;

const MAX_MEMBERS: usize = 32;
/// Nothing has been changed, and another try may find a leader that is ready.
pub(super) const NOT_NOW: Refusal = Refusal::fixed(
    "CLUSTERDOWN no leader with a quorum could make the change; nothing has changed",
);
pub const UNCONFIRMED: Refusal =
    Refusal::fixed("UNCERTAIN the change was not confirmed in time; see `asofkv member list`");

pub fn to_wire(outcome: Outcome) -> pb::ChangeResponse {
    pb::ChangeResponse { refusal: outcome.err().map(|no| no.0.into_owned()).unwrap_or_default() }
}

pub fn from_wire(pb::ChangeResponse { refusal }: pb::ChangeResponse) -> Outcome {
    if refusal.is_empty() { Ok(()) } else { Err(Refusal::new(refusal)) }
}

/// Asks whichever node leads, again and again. Making a change twice does no harm.
pub async fn request(node: &Node, change: impl Into<pb::ChangeRequest>) -> Outcome {
    let change = change.into();
    let (deadline, mut failure) = (Instant::now() + node.config.timing.quorum_wait(), NOT_NOW);
    while Instant::now() < deadline {
        match node.group.liveness().wait_for_leader(ask_the_leader(node, change.clone())).await {
            Some(Err(refusal)) if refusal == NOT_NOW => {}
            Some(Err(refusal)) if refusal == UNCONFIRMED => failure = UNCONFIRMED,
            Some(outcome) => return outcome,
            None => return Err(UNCONFIRMED),
        }
        sleep(5 * RETRY_PAUSE).await;
    }
    Err(failure)
}

async fn ask_the_leader(node: &Node, request: pb::ChangeRequest) -> Outcome {
    let leader = node.group.leader().ok_or(NOT_NOW)?;
    if leader.id.node_id == node.dir.node_id {
        return make(node, request).await;
    }
    let client = node.peers.client(leader.id.node_id, &leader.member, TrafficClass::Control);
    from_wire(
        client.map_err(|_| NOT_NOW)?.change(request).await.map_err(|_| UNCONFIRMED)?.into_inner(),
    )
}

/// On the leader.
pub async fn make(node: &Node, request: impl Into<pb::ChangeRequest>) -> Outcome {
    let pb::ChangeRequest { change, supported_features } = request.into();
    let change =
        change.ok_or(Refusal::fixed("ERR the leader runs a release that lacks this change"))?;
    let _turn =
        node.group.liveness().wait_for_leader(node.membership_lock.lock()).await.ok_or(NOT_NOW)?;
    let membership = node.membership();
    if !node.group.is_leader() {
        return Err(NOT_NOW);
    }
    let is_settled = membership.get_joint_config().len() == 1
        && node.replica.state().members.membership.log_id() == membership.log_id();
    match change {
        Change::TransferTo(successor) => transfer(node, &membership, successor).await,
        _ if !is_settled => Err(NOT_NOW),
        Change::Admit(member) => {
            check_support(node.features(), &supported_features)
                .map_err(|problem| Refusal::new(format!("ERR {problem}")))?;
            admit(node, &membership, member).await
        }
        Change::Finalize(_) => upgrade::finalize(node).await,
        Change::Remove(id) => remove(node, &membership, id).await,
    }
}

pub(super) async fn commit(node: &Node, steps: Vec<MembershipStep>) -> Outcome {
    node.group.change_membership(steps).await.then_some(()).ok_or(UNCONFIRMED)
}

async fn admit(node: &Node, membership: &StoredMembership, announced: pb::Member) -> Outcome {
    let pb::Member { id, name, address } = announced;
    let (member, peer_statuses) = (Member { name, address }, node.vitals.peer_statuses());
    let known = membership.get_node(&id);
    if known == Some(&member) {
        return Ok(());
    } else if node.replica.state().members.retired.contains(&id) {
        return Err(Refusal::fixed("ERR this node has been removed from the cluster"));
    }
    let same_name =
        membership.nodes().filter(|&(&other, one)| other != id && one.name == member.name);
    let same_name: BTreeSet<_> = same_name.map(|(&other, _)| other).collect();
    if known.is_none() && same_name.iter().any(|other| peer_statuses.live.contains_key(other)) {
        return Err(Refusal::new(format!(
            "ERR another node named {:?} still answers; each node needs its own --name",
            member.name
        )));
    } else if known.is_none() && membership.nodes().count() >= MAX_MEMBERS {
        return Err(Refusal::fixed("ERR a cluster is limited to 32 members; remove one first"));
    }
    // An old self that has a vote keeps it until the new one can take it over.
    let stale = membership
        .membership()
        .learner_ids()
        .filter(|other| known.is_none() && same_name.contains(other));
    let news = if known.is_some() { "is now at" } else { "joins as a learner, at" };
    let news = format!("{} {news} {}", member.name, member.address);
    let steps = vec![
        MembershipStep::RemoveNodes(stale.collect()),
        MembershipStep::SetNodes([(id, member)].into()),
    ];
    commit(node, steps).await.map(|()| tracing::info!("{news}"))
}

async fn remove(node: &Node, membership: &StoredMembership, id: NodeId) -> Outcome {
    let Some(Member { name, .. }) = membership.get_node(&id) else { return Ok(()) };
    let step = if membership.voter_ids().any(|voter| voter == id) {
        let (rest, live) =
            (membership.voter_ids().count() - 1, live_voters(node, membership).await);
        let staying = live.iter().filter(|(voter, _)| *voter != id).count();
        if staying * 2 <= rest {
            return Err(Refusal::new(format!(
                "ERR removing {name} would lose the quorum: {staying} of the other {rest} voters answer; \
                 bring back or remove those that are down first"
            )));
        } else if live.len() * 2 <= rest + 1 {
            return Err(NOT_NOW);
        } else if id == node.dir.node_id {
            // The next leader does the rest.
            return transfer(node, membership, 0).await.and(Err(NOT_NOW));
        }
        MembershipStep::RemoveVoters([id].into())
    } else {
        MembershipStep::RemoveNodes([id].into())
    };
    commit(node, vec![step]).await.map(|()| tracing::info!("{name} has been removed"))
}

async fn transfer(node: &Node, membership: &StoredMembership, wanted: NodeId) -> Outcome {
    let me = node.dir.node_id;
    if wanted == me {
        return Ok(());
    }
    let (live, members) = (live_voters(node, membership).await, &node.replica.state().members);
    let fit = live.iter().filter(|(id, report)| {
        let is_wanted = if wanted == 0 { *id != me } else { *id == wanted };
        is_wanted && members.is_voter(*id) && !report.is_leaving && !report.disk_is_critical
    });
    let Some(&(successor, _)) = fit.max_by_key(|(_, report)| report.applied_index) else {
        return Err(Refusal::fixed(match wanted {
            0 => "ERR no other voter is up and able to lead",
            _ => {
                "ERR that member cannot lead: it is down, stopping, damaged, out of disk, or has no vote yet"
            }
        }));
    };
    node.group.transfer_leader(successor).await.map_err(|_| NOT_NOW)?;
    let mut leadership = node.group.leadership();
    let next = timeout(
        node.config.timing.quorum_wait(),
        leadership.wait_for(|leader| leader.id.node_id != me),
    )
    .await;
    let next = next.map_err(|_| UNCONFIRMED)?.id.node_id;
    if wanted == 0 || next == wanted { Ok(()) } else { Err(UNCONFIRMED) }
}

/// Asked afresh: the pulse takes seconds to give a node up.
pub async fn live_voters(
    node: &Node,
    membership: &StoredMembership,
) -> Vec<(NodeId, pb::NodeStatus)> {
    let asked = membership.voter_ids().map(|id| async move {
        Some((id, status_exchange::report_of(node, id, membership.get_node(&id)?).await?))
    });
    join_all(asked).await.into_iter().flatten().collect()
}
