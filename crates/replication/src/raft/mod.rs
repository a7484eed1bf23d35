//! The adapters between openraft and the rest of the group.

mod client;
mod leadership;
mod liveness;
mod pacer;
mod state_machine;

use std::sync::Arc;

use openraft::async_runtime::WatchReceiver;

pub use self::client::RaftClient;
pub use self::leadership::{Leader, Leadership};
pub use self::liveness::{LONGEST_WAIT, Liveness, quorum_silence};
pub use self::pacer::Pacer;
pub use self::state_machine::StateMachine;
use crate::types::{StoredMembership, Types};

pub type Raft = openraft::Raft<Types, StateMachine>;

/// Returns the newest membership in this node's log, whether or not it is committed.
pub fn latest_membership(raft: &Raft) -> Arc<StoredMembership> {
    raft.server_metrics().borrow_watched().membership_config.clone()
}
