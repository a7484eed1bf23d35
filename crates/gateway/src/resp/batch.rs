//! The commands that arrived together, and what each still needs for its reply.

use std::time::Instant;

use asofkv_cluster::Consistency;
use asofkv_commands::acl::PasswordHash;
use asofkv_commands::{Command, Reply, Request};
use asofkv_store::OwnedKey;

use super::blocking::Blocked;
use super::encoder::Protocol;
use crate::server::telemetry::Trace;

const COMMANDS: usize = 1024;
const BYTES: usize = 1 << 20;

pub struct Batch {
    pub requests: Vec<Request>,
    pub slots: Vec<Slot>,
    /// Of the commands that were understood and allowed.
    pub names: Vec<&'static str>,
    pub consistency: Consistency,
    pub arrival: Instant,
    pub bytes: usize,
    /// The next command depends on how this batch turns out.
    pub is_sealed: bool,
    /// It has a `PUBSUB`, which should know of the subscribers that have just left this node.
    pub counts_subscribers: bool,
}

/// The place of one reply.
pub struct Slot {
    pub step: Step,
    /// `None` if the client wants no reply.
    pub protocol: Option<Protocol>,
}

pub enum Step {
    Ready(Reply),
    Request(Trace, FollowUp),
    /// Put off, so that it reflects the writes before it. It ends its batch, and so sees no later one.
    Info(Command),
    /// It has a reply for each name.
    Subscription(Command),
}

/// What the connection does with a request's reply.
pub enum FollowUp {
    Nothing,
    Watch(Vec<OwnedKey>),
    /// Runs the gateway's own commands in the gaps.
    Exec(Vec<Option<Command>>),
    /// The user has given itself this password, and stays logged in by it.
    Password(PasswordHash),
    /// Adds this node's `maxmemory` to the reply of `CONFIG GET`.
    MaxMemory,
    /// Waits, if the command has found nothing.
    Block(Box<Blocked>),
}

impl Batch {
    pub fn new(consistency: Consistency) -> Self {
        let (requests, slots, names) = Default::default();
        Self {
            requests,
            slots,
            names,
            consistency,
            arrival: Instant::now(),
            bytes: 0,
            is_sealed: false,
            counts_subscribers: false,
        }
    }

    pub fn is_full(&self) -> bool {
        self.is_sealed || self.slots.len() >= COMMANDS || self.bytes >= BYTES
    }
}
