//! Who is in the cluster.
//!
//! Every node keeps *greeting* the listed peers, which tells it who is where. If they belong to no
//! cluster, the first of them *founds* one. Otherwise the node announces itself, and the leader
//! admits it as a learner. The leader's *steward* gives it a vote once it has caught up, and in
//! the same step retires any unreachable voter of the same name, which is the node's old self
//! from before it lost its disk. The other *changes* are an operator's.

mod bootstrap;
pub mod changes;
pub mod controller;
pub mod discovery;
pub mod upgrade;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_commands::{Refusal, printable};
use asofkv_proto::internal as pb;
use asofkv_proto::internal::change_request::Change;
use tokio::time::timeout;

use crate::error::Error;
use crate::node::Node;
use crate::read_index::is_quorum;
use crate::supervisor::Damage;
use crate::types::{NodeId, StoredMembership};

/// Longer than an election takes, should the chosen node not stand.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(3);

impl Node {
    /// The latest that this node has heard of, committed or not.
    pub(crate) fn membership(&self) -> Arc<StoredMembership> {
        self.group.membership()
    }

    /// openraft goes on naming a leader that has died, for as long as no other can be elected.
    pub(crate) fn hears_a_quorum(&self) -> bool {
        is_quorum(
            &self.membership(),
            &Vec::from_iter(self.vitals.peer_statuses().live.keys().copied()),
        )
    }

    /// Removes a member for good, unless the rest would have no quorum.
    pub async fn remove_member(&self, name_or_id: &str) -> Result<(), Refusal> {
        changes::request(self, Change::Remove(self.find_member(name_or_id).await?)).await
    }

    /// Hands leadership to this member, or else to the fittest. Returns the new leader's name.
    pub async fn transfer_leadership(&self, name_or_id: Option<&str>) -> Result<String, Refusal> {
        let successor = match name_or_id {
            Some(member) => self.find_member(member).await?,
            None => 0,
        };
        changes::request(self, Change::TransferTo(successor)).await?;
        self.catch_up().await;
        Ok(self.leader().unwrap_or_default())
    }

    /// Prepares to stop: the node is no longer ready, stands in no election, and does not lead if
    /// another can. It goes on serving.
    pub async fn leave(&self) {
        self.vitals.is_leaving.store(true, Relaxed);
        self.group.stop_campaigning();
        if self.group.is_leader() && self.membership().voter_ids().count() > 1 {
            let time_limit = self.config.timing.scale(HANDOVER_TIMEOUT);
            let handed_on = timeout(time_limit, changes::make(self, Change::TransferTo(0)));
            if let Ok(Err(Refusal(cause))) = handed_on.await {
                tracing::warn!("stopping as the leader: {cause}");
            }
        }
    }

    pub(crate) async fn announce(
        &self,
        member: pb::Member,
        supported_features: Vec<String>,
    ) -> Result<(), Refusal> {
        // Its old address may be why there is no leader to record the new one.
        if self
            .membership()
            .get_node(&member.id)
            .is_some_and(|known| known.address != member.address)
        {
            self.peers.note_address(member.id, &member.address);
        }
        let change = Some(Change::Admit(member));
        changes::request(self, pb::ChangeRequest { change, supported_features }).await
    }

    /// Another member has said that this node is retired, which it cannot always learn from the log.
    pub(crate) fn note_removal(&self) {
        // A damaged node may have asked for that, in order to be rebuilt.
        if self.recovery.is_departing.load(Relaxed)
            && let Some(damage) = self.supervisor.damage()
        {
            return self.supervisor.report_damage(Damage { can_vote: false, ..damage });
        }
        let problem = "belongs to a node that has been removed from its cluster; \
                       to join again, start with an empty one";
        self.supervisor.report(&Error::DataDir {
            path: self.config.data_dir.clone(),
            problem: problem.to_owned(),
        });
    }

    async fn find_member(&self, name_or_id: &str) -> Result<NodeId, Refusal> {
        let is_current = self.catch_up().await;
        // A removal that has yet to commit may still be undone.
        let (latest, applied) =
            (self.membership(), self.replica.state().members.membership.clone());
        let (wanted, members) = (name_or_id.trim(), latest.nodes().chain(applied.nodes()));
        let id = NodeId::from_str_radix(wanted, 16).ok();
        let found = members.filter(|(own, one)| one.name == wanted || Some(**own) == id);
        let found: BTreeSet<_> = found.map(|(&id, _)| id).collect();
        let wanted = printable(wanted.as_bytes());
        match Vec::from_iter(found)[..] {
            [id] => Ok(id),
            [] if !is_current => Err(changes::NOT_NOW),
            [] => Err(Refusal::new(format!(
                "ERR there is no member '{wanted}'; see `asofkv member list`"
            ))),
            _ => Err(Refusal::new(format!(
                "ERR two members are named '{wanted}'; give the id from `asofkv member list`"
            ))),
        }
    }
}
