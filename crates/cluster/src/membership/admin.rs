//! The membership commands that an operator can send to any node.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_commands::{Features, Refusal, printable};
use asofkv_proto::internal::change_request::Change;
use asofkv_replication::{Group, NodeId};
use tokio::time::timeout;

use super::changes::{MembershipChanges, NOT_NOW};
use super::scaling::Scaling;
use crate::health::Health;

/// This is longer than an election takes, in case the chosen node does not stand.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(3);

/// Passes an operator's commands on to the leader.
pub struct MembershipAdmin {
    pub group: Arc<Group>,
    pub changes: Arc<MembershipChanges>,
    pub health: Arc<Health>,
    pub scaling: Option<Arc<Scaling>>,
}

impl MembershipAdmin {
    /// Makes the cluster require every feature of this release. Doing so again changes nothing.
    pub async fn finalize_upgrade(&self) -> Result<(), Refusal> {
        if self.group.features() != Features::SUPPORTED {
            // The leader checks too, but a leader of an earlier release could not say what is
            // wrong.
            self.changes.check_upgrade().await?;
            self.changes.request(Change::Finalize(true)).await?;
            self.group.catch_up().await;
        }
        Ok(())
    }

    /// Removes a member for good, unless the rest would have no quorum.
    pub async fn remove_member(&self, name_or_id: &str) -> Result<(), Refusal> {
        self.changes.request(Change::Remove(self.find_member(name_or_id).await?)).await
    }

    /// Hands leadership to the named member, or else to the eligible voter that has applied the
    /// most.
    pub async fn transfer_leadership(&self, name_or_id: Option<&str>) -> Result<(), Refusal> {
        let successor = match name_or_id {
            Some(member) => self.find_member(member).await?,
            None => 0,
        };
        self.changes.request(Change::TransferTo(successor)).await?;
        self.group.catch_up().await;
        Ok(())
    }

    /// Prepares to stop: the node is no longer ready, stands in no election, and does not lead if
    /// another can. It goes on serving.
    pub async fn leave(&self) {
        self.health.is_leaving.store(true, Relaxed);
        self.group.stop_campaigning();
        if self.group.is_leader() && self.group.membership().voter_ids().count() > 1 {
            let time_limit = self.group.timing().scale(HANDOVER_TIMEOUT);
            let handed_on = timeout(time_limit, self.changes.make(Change::TransferTo(0)));
            if let Ok(Err(Refusal { text: cause, .. })) = handed_on.await {
                tracing::warn!("stopping as the leader: {cause}");
            }
        }
    }

    async fn find_member(&self, name_or_id: &str) -> Result<NodeId, Refusal> {
        let is_current = self.group.catch_up().await;
        // A removal that has yet to commit may still be undone.
        let (latest, applied) =
            (self.group.membership(), self.group.replica().state().members.membership.clone());
        let (wanted, members) = (name_or_id.trim(), latest.nodes().chain(applied.nodes()));
        let id = NodeId::from_str_radix(wanted, 16).ok();
        let found = members.filter(|(own, one)| one.name == wanted || Some(**own) == id);
        let found: BTreeSet<_> = found.map(|(&id, _)| id).collect();
        let wanted = printable(wanted.as_bytes());
        match Vec::from_iter(found)[..] {
            [id] => Ok(id),
            [] if !is_current => Err(NOT_NOW),
            [] => Err(Refusal::new(format!(
                "ERR there is no member '{wanted}'; see `asofkv member list`"
            ))),
            _ => Err(Refusal::new(format!(
                "ERR two members are named '{wanted}'; give the id from `asofkv member list`"
            ))),
        }
    }
}
