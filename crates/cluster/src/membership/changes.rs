//! Membership changes: how they reach the leader, and the checks that they must pass there.

use std::collections::BTreeSet;
use std::sync::Arc;

use asofkv_commands::wire::refusal_from_peer;
use asofkv_commands::{Refusal, RefusalKind};
use asofkv_proto::internal as pb;
use asofkv_proto::internal::change_request::Change;
use asofkv_replication::{Group, Member, MembershipStep, NodeId, RETRY_PAUSE, StoredMembership};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::upgrade;
use crate::release::check_support;
use crate::status_exchange::{LatestStatuses, StatusReporter};
use crate::transport::{Peers, TrafficClass};

type Outcome = Result<(), Refusal>;

const MAX_MEMBERS: usize = 32;
/// Nothing has been changed, and another try may find a leader that is ready.
pub(super) const NOT_NOW: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Unavailable,
    "CLUSTERDOWN no leader with a quorum could make the change; nothing has changed",
);
pub(super) const UNCONFIRMED: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Uncertain,
    "UNCERTAIN the change was not confirmed in time; see `asofkv member list`",
);

pub fn outcome_to_wire(outcome: Outcome) -> pb::ChangeResponse {
    let Err(Refusal { kind, text }) = outcome else { return pb::ChangeResponse::default() };
    pb::ChangeResponse { refusal: text.into_owned(), refusal_kind: Some(kind as u32) }
}

pub fn outcome_from_wire(
    pb::ChangeResponse { refusal, refusal_kind }: pb::ChangeResponse,
) -> Outcome {
    if refusal.is_empty() { Ok(()) } else { Err(refusal_from_peer(refusal_kind, refusal)) }
}

/// Sends changes to the leader, and makes them when this node leads.
pub struct MembershipChanges {
    pub group: Arc<Group>,
    pub peers: Arc<Peers>,
    pub reporter: Arc<StatusReporter>,
    pub statuses: Arc<LatestStatuses>,
    /// The leader makes one change at a time.
    pub lock: Mutex<()>,
}

impl MembershipChanges {
    /// Passes a node's announcement of its name and address on to the leader.
    pub async fn announce(&self, member: pb::Member, supported_features: Vec<String>) -> Outcome {
        // Use the new address at once. The outdated one may be the reason why there is no leader to
        // record the change.
        if self
            .group
            .membership()
            .get_node(&member.id)
            .is_some_and(|known| known.address != member.address)
        {
            self.peers.note_address(member.id, &member.address);
        }
        let change = Some(Change::Admit(member));
        self.request(pb::ChangeRequest { change, supported_features }).await
    }

    /// Fails, naming the members, unless all of them support every feature of this release.
    pub(super) async fn check_upgrade(&self) -> Outcome {
        upgrade::check_members(&self.group, &self.reporter).await
    }

    /// Sends a change to whichever node leads, and retries until it times out. Making a change
    /// twice does no harm.
    pub async fn request(&self, change: impl Into<pb::ChangeRequest>) -> Outcome {
        let change = change.into();
        let (deadline, mut failure) = (Instant::now() + self.group.timing().quorum_wait(), NOT_NOW);
        while Instant::now() < deadline {
            match self.group.liveness().wait_for_leader(self.ask_the_leader(change.clone())).await {
                Some(Err(refusal)) if refusal == NOT_NOW => {}
                Some(Err(refusal)) if refusal == UNCONFIRMED => failure = UNCONFIRMED,
                Some(outcome) => return outcome,
                None => return Err(UNCONFIRMED),
            }
            sleep(5 * RETRY_PAUSE).await;
        }
        Err(failure)
    }

    async fn ask_the_leader(&self, request: pb::ChangeRequest) -> Outcome {
        let leader = self.group.leader().ok_or(NOT_NOW)?;
        if leader.id.node_id == self.group.node_id() {
            return self.make(request).await;
        }
        let client = self.peers.client(leader.id.node_id, &leader.member, TrafficClass::Control);
        outcome_from_wire(
            client
                .map_err(|_| NOT_NOW)?
                .change(request)
                .await
                .map_err(|_| UNCONFIRMED)?
                .into_inner(),
        )
    }

    /// Checks and makes a change. It fails unless this node leads.
    pub async fn make(&self, request: impl Into<pb::ChangeRequest>) -> Outcome {
        let pb::ChangeRequest { change, supported_features } = request.into();
        let change =
            change.ok_or(Refusal::fixed("ERR the leader runs a release that lacks this change"))?;
        let _guard =
            self.group.liveness().wait_for_leader(self.lock.lock()).await.ok_or(NOT_NOW)?;
        let membership = self.group.membership();
        if !self.group.is_leader() {
            return Err(NOT_NOW);
        }
        let is_settled = membership.get_joint_config().len() == 1
            && self.group.replica().state().members.membership.log_id() == membership.log_id();
        match change {
            Change::TransferTo(successor) => self.transfer(&membership, successor).await,
            _ if !is_settled => Err(NOT_NOW),
            Change::Admit(member) => {
                check_support(self.group.features(), &supported_features)
                    .map_err(|problem| Refusal::new(format!("ERR {problem}")))?;
                self.admit(&membership, member).await
            }
            Change::Finalize(_) => upgrade::finalize(&self.group, &self.reporter).await,
            Change::Remove(id) => self.remove(&membership, id).await,
        }
    }

    pub(super) async fn commit(&self, steps: Vec<MembershipStep>) -> Outcome {
        self.group.change_membership(steps).await.then_some(()).ok_or(UNCONFIRMED)
    }

    async fn admit(&self, membership: &StoredMembership, announced: pb::Member) -> Outcome {
        let pb::Member { id, name, address } = announced;
        let (member, peer_statuses) = (Member { name, address }, self.statuses.get());
        let known = membership.get_node(&id);
        if known == Some(&member) {
            return Ok(());
        } else if self.group.replica().state().members.retired.contains(&id) {
            return Err(Refusal::fixed("ERR this node has been removed from the cluster"));
        }
        // A restored leader records its own name first, so that no new member shows it without one.
        let me = self.group.node_id();
        if id != me && membership.get_node(&me).is_some_and(|own| own.address.is_empty()) {
            return Err(NOT_NOW);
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
        // A learner with the same name is removed now. A voter with the same name stays until the
        // new node has caught up and can replace it.
        let stale = membership
            .membership()
            .learner_ids()
            .filter(|other| known.is_none() && same_name.contains(other));
        let event = if known.is_some() { "is now at" } else { "joins as a learner, at" };
        let message = format!("{} {event} {}", member.name, member.address);
        let steps = vec![
            MembershipStep::RemoveNodes(stale.collect()),
            MembershipStep::SetNodes([(id, member)].into()),
        ];
        self.commit(steps).await.map(|()| tracing::info!("{message}"))
    }

    async fn remove(&self, membership: &StoredMembership, id: NodeId) -> Outcome {
        let Some(Member { name, .. }) = membership.get_node(&id) else { return Ok(()) };
        let step = if membership.voter_ids().any(|voter| voter == id) {
            let (rest, live) =
                (membership.voter_ids().count() - 1, self.reporter.live_voters(membership).await);
            let staying = live.iter().filter(|(voter, _)| *voter != id).count();
            if staying * 2 <= rest {
                return Err(Refusal::new(format!(
                    "ERR removing {name} would lose the quorum: {staying} of the other {rest} voters answer; \
                 bring back or remove those that are down first"
                )));
            } else if live.len() * 2 <= rest + 1 {
                return Err(NOT_NOW);
            } else if id == self.group.node_id() {
                // The leader does not remove itself. It hands over, and the retry reaches the next
                // leader.
                return self.transfer(membership, 0).await.and(Err(NOT_NOW));
            }
            MembershipStep::RemoveVoters([id].into())
        } else {
            MembershipStep::RemoveNodes([id].into())
        };
        self.commit(vec![step]).await.map(|()| tracing::info!("{name} has been removed"))
    }

    async fn transfer(&self, membership: &StoredMembership, wanted: NodeId) -> Outcome {
        let me = self.group.node_id();
        if wanted == me {
            return Ok(());
        }
        let (live, members) =
            (self.reporter.live_voters(membership).await, &self.group.replica().state().members);
        let eligible = live.iter().filter(|(id, status)| {
            let is_wanted = if wanted == 0 { *id != me } else { *id == wanted };
            is_wanted && members.is_voter(*id) && !status.is_leaving && !status.disk_is_critical
        });
        let Some(&(successor, _)) = eligible.max_by_key(|(_, status)| status.applied_index) else {
            return Err(Refusal::fixed(match wanted {
                0 => "ERR no other voter is up and able to lead",
                _ => {
                    "ERR that member cannot lead: it is down, stopping, damaged, out of disk, or has no vote yet"
                }
            }));
        };
        self.group.transfer_leader(successor).await.map_err(|_| NOT_NOW)?;
        let mut leadership = self.group.leadership();
        let next = timeout(
            self.group.timing().quorum_wait(),
            leadership.wait_for(|leader| leader.id.node_id != me),
        )
        .await;
        let next = next.map_err(|_| UNCONFIRMED)?.id.node_id;
        if wanted == 0 || next == wanted { Ok(()) } else { Err(UNCONFIRMED) }
    }
}
