//! The adapters between openraft and the rest of the group.

mod client;
mod leadership;
mod liveness;
mod state_machine;

pub use self::client::Network;
pub use self::leadership::{Leader, Leadership};
pub use self::liveness::{LONGEST_WAIT, Liveness, quorum_silence};
pub use self::state_machine::StateMachine;
use crate::types::Types;

pub type Raft = openraft::Raft<Types, StateMachine>;
