//! What the last round of the status exchange found.

use std::collections::HashMap;
use std::sync::Arc;

use asofkv_proto::internal as pb;
use asofkv_replication::{NodeId, StoredMembership, is_quorum};
use parking_lot::RwLock;

/// Which members are live, and what they last reported.
#[derive(Default)]
pub struct PeerStatuses {
    /// The members that have answered in the last few seconds, including this node.
    pub live: HashMap<NodeId, pb::NodeStatus>,
    /// The members that were asked and are not live.
    pub silent: Vec<NodeId>,
}

impl PeerStatuses {
    /// Returns the log index that every member has applied, or `None` while one is down.
    pub fn applied_by_all(&self) -> Option<u64> {
        let applied = self.live.values().map(|status| status.applied_index).min();
        applied.filter(|_| self.silent.is_empty())
    }

    pub fn include_a_quorum_of(&self, membership: &StoredMembership) -> bool {
        is_quorum(membership, &Vec::from_iter(self.live.keys().copied()))
    }
}

/// Holds the newest [`PeerStatuses`].
#[derive(Default)]
pub struct LatestStatuses(RwLock<Arc<PeerStatuses>>);

impl LatestStatuses {
    pub fn get(&self) -> Arc<PeerStatuses> {
        self.0.read().clone()
    }

    pub(super) fn set(&self, statuses: PeerStatuses) {
        *self.0.write() = Arc::new(statuses);
    }
}
