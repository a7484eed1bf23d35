//! The types that openraft is used with.

use std::fmt;

use asofkv_commands::Features;
use bytes::Bytes;
use openraft::raft::responder::Responder;
use openraft::type_config::alias;
use openraft::vote::RaftLeaderId;
use openraft::{OptionalSend, impls};
use openraft_rt::deterministic_rng::DeterministicRng;
use openraft_rt_tokio::TokioRuntime;

/// openraft runs on the current tokio runtime, which a test can pause or simulate. Its randomness
/// comes from a task-local seed, so calls that start its tasks need `SeededRuntime::scope`.
pub type SeededRuntime = DeterministicRng<TokioRuntime>;

/// `declare_raft_types!` cannot set the responder, so this lists openraft's defaults too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Types {}

impl openraft::RaftTypeConfig for Types {
    type D = Proposal;
    type R = Accepted;
    type NodeId = NodeId;
    type Node = Member;
    type Term = u64;
    type LeaderId = impls::leader_id_adv::LeaderId<u64, NodeId>;
    type Vote = impls::Vote<Self::LeaderId>;
    type Payload = openraft::EntryPayload<Proposal, NodeId, Member>;
    type Entry = openraft::Entry<<Self::LeaderId as RaftLeaderId>::Committed, Self::Payload>;
    type AsyncRuntime = SeededRuntime;
    type Responder<T: OptionalSend + 'static> = Callback<T>;
    type Batch<T: OptionalSend + 'static> = impls::InlineBatch<T>;
    type ErrorSource = impls::BoxedErrorSource;
}

pub type NodeId = u64;
pub type Entry = alias::EntryOf<Types>;
pub type LeaderId = alias::LeaderIdOf<Types>;
pub type LogId = alias::LogIdOf<Types>;
pub type Vote = alias::VoteOf<Types>;
pub type Membership = openraft::Membership<NodeId, Member>;
pub type MembershipStep = openraft::ChangeMembers<NodeId, Member>;
pub type StoredMembership = alias::StoredMembershipOf<Types>;
pub type SnapshotMeta = alias::SnapshotMetaOf<Types>;

/// What the membership records about a node.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    pub address: String,
}

/// Whether an entry took effect, or was skipped because its predecessor did not.
#[derive(Debug)]
pub struct Accepted(pub bool);

/// Is called with the result of a proposal, in the task that has applied or rejected it. It must not
/// wait.
pub struct Callback<T>(pub Box<dyn FnOnce(T) + Send>);

impl<T: 'static> Responder<Types, T> for Callback<T> {
    fn on_complete(self, result: T) {
        self.0(result);
    }
}

/// The payload of a log entry that is not one of Raft's own.
#[derive(Clone)]
pub enum Proposal {
    /// An encoded `Batch` of effects and replies.
    Batch(Bytes),
    /// Finalizes an upgrade: the cluster requires these features from this entry on.
    RequireFeatures(Features),
}

/// A batch prints only its size, so that no value reaches a log through openraft's messages.
impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Batch(batch) => write!(f, "a batch of {} bytes", batch.len()),
            Self::RequireFeatures(features) => write!(f, "the features {:?}", features.names()),
        }
    }
}

impl fmt::Debug for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Returns the features that an entry makes the cluster require, if it finalizes an upgrade.
pub fn required_by(entry: &Entry) -> Option<Features> {
    match entry.payload {
        openraft::EntryPayload::Normal(Proposal::RequireFeatures(features)) => Some(features),
        _ => None,
    }
}

/// Estimates the memory that an entry takes, including a fixed overhead.
pub fn entry_bytes(entry: &Entry) -> usize {
    const OVERHEAD_BYTES: usize = 512;
    match &entry.payload {
        openraft::EntryPayload::Normal(Proposal::Batch(batch)) => OVERHEAD_BYTES + batch.len(),
        _ => OVERHEAD_BYTES,
    }
}
