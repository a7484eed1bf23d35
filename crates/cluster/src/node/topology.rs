//! Which node leads, and where Redis clients reach each node.

use asofkv_proto::internal::ClientAddresses;

use super::status::StatusSources;
use crate::health::DataHealth;

/// The cluster as one node sees it.
#[derive(Clone, Debug)]
pub struct Topology {
    /// Raft's term.
    pub term: u64,
    pub own_id: u64,
    /// The leader, or the last one while there is an election.
    pub leader_id: u64,
    /// The voters, and this node.
    pub nodes: Vec<NodeAddresses>,
}

#[derive(Clone, Debug)]
pub struct NodeAddresses {
    pub id: u64,
    /// Whether the node answers this one, and means to stay.
    pub is_up: bool,
    pub applied_index: u64,
    pub addresses: ClientAddresses,
}

impl StatusSources {
    /// Returns `None` if this node has lost its quorum, or cannot serve data. An ordinary election is
    /// too short to count. What a silent node last reported is taken from `previous`.
    pub fn topology(&self, previous: Option<&Topology>) -> Option<Topology> {
        let (raft, statuses, timing) =
            (self.group.status(), self.statuses.get(), self.group.timing());
        let patience = match statuses.include_a_quorum_of(&raft.membership) {
            true => timing.quorum_wait(),
            false => timing.quorum_loss(),
        };
        self.group.liveness().last_quorum().filter(|at| at.elapsed() < patience)?;
        (self.health.data() == DataHealth::Healthy).then_some(())?;

        let own_id = self.dir.node_id;
        let is_listed = |id| id == own_id || raft.membership.voter_ids().any(|voter| voter == id);
        let nodes = raft.membership.nodes().filter(|(id, _)| is_listed(**id)).filter_map(
            |(&id, member)| {
                let Some(status) = statuses.live.get(&id) else {
                    let known = previous?.nodes.iter().find(|node| node.id == id)?;
                    return Some(NodeAddresses { is_up: false, ..known.clone() });
                };
                let mut addresses = status.client_addresses.clone().unwrap_or_default();
                let ClientAddresses { resp, cluster, sentinel } = &mut addresses;
                for address in
                    [resp, cluster, sentinel].into_iter().flatten().filter(|it| it.host.is_empty())
                {
                    address.host =
                        member.address.rsplit_once(':')?.0.trim_matches(['[', ']']).to_owned();
                }
                Some(NodeAddresses {
                    id,
                    is_up: !status.is_leaving,
                    applied_index: status.applied_index,
                    addresses,
                })
            },
        );
        let leader_id = self.group.leader().map(|leader| leader.id.node_id);
        let leader_id = leader_id.or(previous.map(|it| it.leader_id))?;
        Some(Topology { term: raft.term, own_id, leader_id, nodes: nodes.collect() })
    }
}
