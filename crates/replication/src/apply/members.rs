//! The applied membership, and the nodes that have been removed from it.

use std::collections::BTreeSet;

use crate::types::{NodeId, StoredMembership};

/// The membership that has been committed and applied. openraft's own membership can be newer, but
/// may still be rolled back.
#[derive(Clone, Default)]
pub struct Members {
    pub membership: StoredMembership,
    /// Former members, which may never return. One that did could vote twice in a term, or vote
    /// after losing its log.
    pub retired: BTreeSet<NodeId>,
}

impl Members {
    /// Replaces the membership, and retires the nodes that are no longer in it.
    pub fn change_to(&mut self, next: StoredMembership) {
        let gone = self.membership.nodes().filter(|(id, _)| next.get_node(id).is_none());
        self.retired.extend(gone.map(|(&id, _)| id));
        self.membership = next;
    }

    /// Whether the node votes. During a joint consensus, it must be a voter in both configurations.
    pub fn is_voter(&self, node: NodeId) -> bool {
        let configs = self.membership.get_joint_config();
        !configs.is_empty() && configs.iter().all(|voters| voters.contains(&node))
    }
}
