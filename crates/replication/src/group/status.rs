//! A member's view of Raft, for operators.

use std::sync::Arc;

use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;

use crate::apply::Members;
use crate::raft::Raft;
use crate::types::StoredMembership;

/// A member's role in Raft.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Leader,
    Follower,
    Candidate,
    /// Also a node that belongs to no cluster yet, or whose promotion has yet to be committed.
    Learner,
}

impl Role {
    pub fn name(self) -> &'static str {
        ["leader", "follower", "candidate", "learner"][self as usize]
    }
}

/// A member's Raft state at one moment.
pub struct RaftStatus {
    pub role: Role,
    pub term: u64,
    /// The newest membership in the log, whether or not it is committed.
    pub membership: Arc<StoredMembership>,
    pub committed_index: u64,
    pub last_log_index: u64,
    pub purged_index: u64,
}

impl RaftStatus {
    pub(super) fn of(raft: &Raft, applied: &Members) -> Self {
        let metrics = raft.metrics().borrow_watched().clone();
        let is_initial = metrics.membership_config.log_id().is_some_and(|id| id.index == 0);
        let has_a_vote = is_initial || applied.is_voter(*raft.node_id());
        Self {
            role: match metrics.state {
                ServerState::Leader => Role::Leader,
                _ if !has_a_vote => Role::Learner,
                ServerState::Follower => Role::Follower,
                ServerState::Candidate => Role::Candidate,
                ServerState::Learner | ServerState::Shutdown => Role::Learner,
            },
            term: metrics.current_term,
            committed_index: metrics.local_committed.map_or(0, |id| id.index),
            last_log_index: metrics.last_log_index.unwrap_or(0),
            purged_index: metrics.purged.map_or(0, |id| id.index),
            membership: metrics.membership_config,
        }
    }
}
