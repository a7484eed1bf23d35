use std::collections::BTreeSet;

use crate::types::{NodeId, StoredMembership};

/// The membership as it has been committed and applied. openraft's own may yet be taken back.
#[derive(Clone, Default)]
pub struct Members {
    pub membership: StoredMembership,
    /// Nodes that were members. One that came back could vote twice in a term, or on a lost log.
    pub retired: BTreeSet<NodeId>,
}

impl Members {
    pub fn change_to(&mut self, next: StoredMembership) {
        let gone = self.membership.nodes().filter(|(id, _)| next.get_node(id).is_none());
        self.retired.extend(gone.map(|(&id, _)| id));
        self.membership = next;
    }

    /// Not while the change that makes it one is only half done.
    pub fn is_voter(&self, node: NodeId) -> bool {
        let configs = self.membership.get_joint_config();
        !configs.is_empty() && configs.iter().all(|voters| voters.contains(&node))
    }
}
