//! The pub/sub types that ACL rules, evaluation and the node share.

use std::time::Duration;

use bytes::Bytes;

use crate::{Refusal, limits};

/// How long a node's subscribers are counted after its last report.
pub const SUBSCRIPTION_LEASE: Duration = Duration::from_secs(15);

/// A message from `PUBLISH`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub channel: Bytes,
    pub payload: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Topic {
    Channel,
    Pattern,
}

impl Topic {
    pub const ALL: [Self; 2] = [Self::Channel, Self::Pattern];

    pub fn word(self) -> &'static str {
        ["channel", "pattern"][self as usize]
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
