//! The types that openraft is used with.

use std::fmt;

use bytes::Bytes;
use openraft::type_config::alias;

use crate::replica::StateMachine;

openraft::declare_raft_types!(
    pub Types:
        D = EncodedBatch,
        R = Accepted,
        Node = Member,
);

pub type NodeId = u64;
pub type Raft = openraft::Raft<Types, StateMachine>;
pub type Entry = alias::EntryOf<Types>;
pub type LeaderId = alias::LeaderIdOf<Types>;
pub type LogId = alias::LogIdOf<Types>;
pub type Vote = alias::VoteOf<Types>;
pub type Membership = openraft::Membership<NodeId, Member>;
pub type StoredMembership = alias::StoredMembershipOf<Types>;
pub type SnapshotMeta = alias::SnapshotMetaOf<Types>;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    pub address: String,
}

/// Whether an entry took effect, or was skipped because its predecessor did not.
#[derive(Debug)]
pub struct Accepted(pub bool);

/// Prints only its size, so that no value reaches a log through openraft's messages.
#[derive(Clone)]
pub struct EncodedBatch(pub Bytes);

impl fmt::Display for EncodedBatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a batch of {} bytes", self.0.len())
    }
}

impl fmt::Debug for EncodedBatch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// About what an entry costs to keep, however small its payload.
pub fn entry_bytes(entry: &Entry) -> usize {
    const OVERHEAD_BYTES: usize = 512;
    match &entry.payload {
        openraft::EntryPayload::Normal(batch) => OVERHEAD_BYTES + batch.0.len(),
        _ => OVERHEAD_BYTES,
    }
}
