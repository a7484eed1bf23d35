//! The pub/sub types that ACL rules, evaluation and the node share.

use std::time::Duration;

use bytes::Bytes;

use crate::{Refusal, limits};

/// How long a node's subscribers are counted after its last report.
pub const SUBSCRIPTION_LEASE: Duration = Duration::from_secs(15);

/// A message that every node receives when it applies the log entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: MessageKind,
    pub channel: Bytes,
    pub payload: Bytes,
}

/// The numbers are stored in the Raft log, so they must never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MessageKind {
    /// From `PUBLISH`.
    Published = 0,
    /// From `SPUBLISH`.
    Sharded = 1,
    /// A keyspace notification, which subscribers get like a published message.
    Notification = 2,
    /// A node tells the others which of its clients are blocked. There is no channel.
    BlockedClients = 3,
}

impl MessageKind {
    pub fn from_number(number: u32) -> Option<Self> {
        let all = [Self::Published, Self::Sharded, Self::Notification, Self::BlockedClients];
        all.get(number as usize).copied()
    }
}

/// What a connection can subscribe to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Topic {
    Channel,
    Pattern,
    /// A channel of sharded pub/sub. Its name is separate from those of the other channels.
    Shard,
}

impl Topic {
    pub const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::Shard];

    pub fn word(self) -> &'static str {
        ["channel", "pattern", "shard channel"][self as usize]
    }

    pub fn check(self, name: &[u8]) -> Result<(), Refusal> {
        let too_long = || Refusal::new(format!("ERR a {} is limited to 1 KiB", self.word()));
        (name.len() <= limits::NAME_BYTES).then_some(()).ok_or_else(too_long)
    }
}

/// A node's report of how many subscribers it has.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SubscriberCounts {
    /// The node's id in hexadecimal.
    pub node: Bytes,
    /// Whether the report replaces all of the node's counts, or only those that it names.
    pub is_complete: bool,
    /// For each channel or pattern, its number of subscribers. Zero removes it.
    pub counts: Vec<(Topic, Bytes, usize)>,
}
