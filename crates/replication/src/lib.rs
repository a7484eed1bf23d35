//! One Raft group: a store that a replicated log keeps the same on several nodes.
//!
//! Consensus is [openraft]'s implementation of [Raft](https://raft.github.io/raft.pdf). This crate
//! adds the state machine, exactly-once writes and linearizable reads. [`Group`] is the entry
//! point.
//!
//! # A write
//!
//! ```text
//! any node                 the leader                        every node
//! forwarder ─────────────► proposer ───────► Raft log ─────► apply
//! numbers the request,     evaluates it      stored by       adds the versions to the
//! and retries it           once              a quorum        store, and caches the reply
//! ```
//!
//! The log carries *effects*, which are finished versions of keys, and not commands. Replicas
//! evaluate nothing, so they cannot diverge. The log carries the replies too: a request that is
//! retried after an election gets its first reply again (`sessions`).
//!
//! # A read
//!
//! A read of the present first runs ReadIndex (`read_index`), waits until this member has applied
//! that index, and then reads the local store. A read of an instant that the member has already
//! applied needs no quorum.
//!
//! # What a group is given
//!
//! A group has no global state, so one process can run several. It gets time, randomness and tasks
//! from an [`Environment`], its log from a [`LogStorage`], its peers from a [`Network`], and the
//! rest from a [`Host`], an [`Observer`] and a [`StoreDirectory`]. Only openraft's own timers and
//! tasks use the current tokio runtime directly.

mod apply;
mod environment;
mod error;
mod forwarder;
mod full_disk;
mod group;
mod host;
mod limits;
mod log;
mod network;
mod proposer;
mod quorum;
mod raft;
mod read_index;
mod sessions;
mod snapshot;
mod supervisor;
#[cfg(test)]
mod testing;
mod timing;
mod types;
mod wire;

pub use apply::{AppliedState, LogReplay, Members, Progress, Replica, ReplicaConfig, State};
pub use environment::{Env, Environment};
pub use error::{Error, RELEASE, Result};
pub use forwarder::{ClientSession, Numbering, WriteOutcome};
pub use full_disk::retry_while_disk_is_full;
pub use group::{Group, GroupConfig, RaftStatus, Role};
pub use host::{Host, Observer, Shortage, SpanIds, StoreDirectory, TraceSpan};
pub use limits::{BATCH_BYTES, MESSAGE_BYTES, RETRY_PAUSE, WINDOW_BYTES};
pub use log::{Log, LogMarks, LogStorage, LogWrite, OnDurable};
pub use network::{Messages, Network, Peer, Responses, RpcError, RpcResult};
pub use proposer::LeaderChange;
pub use quorum::is_quorum;
pub use raft::{Leader, Leadership, Liveness, StateMachine};
pub use read_index::Confirmed;
pub use snapshot::export_of;
pub use supervisor::{Damage, Supervisor, Task};
pub use timing::Timing;
pub use types::{Entry, LeaderId, LogId, Member, Membership, MembershipStep, NodeId, Proposal};
pub use types::{SeededRuntime, StoredMembership, Types, Vote, required_by};
pub use wire::Wire;
