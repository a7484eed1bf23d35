//! A batch: the commands of one connection that arrived together, and what each needs for its
//! reply.

use std::time::Instant;

use asofkv_cluster::Consistency;
use asofkv_commands::acl::PasswordHash;
use asofkv_commands::{Command, Reply, Request, Spec};
use asofkv_store::OwnedKey;

use super::blocking::Blocked;
use super::diagnostics::slow_log::Excerpt;
use super::encoder::Protocol;
use crate::server::telemetry::Trace;

pub const COMMANDS: usize = 1024;
const BYTES: usize = 1 << 20;

pub struct Batch {
    pub requests: Vec<Request>,
    pub slots: Vec<Slot>,
    /// The names of the commands that were valid and allowed, for metrics.
    pub names: Vec<&'static str>,
    pub consistency: Consistency,
    pub arrival: Instant,
    pub bytes: usize,
    /// No more commands may be added, because the next one depends on the result of this batch.
    pub is_sealed: bool,
    /// The batch has a `PUBSUB` command, so this node must first report any subscribers that have
    /// just left.
    pub counts_subscribers: bool,
    /// The batch is only a `CLIENT UNPAUSE`, which a pause does not hold back.
    pub ends_pause: bool,
}

/// One command's position among the replies.
pub struct Slot {
    pub step: Step,
    /// The protocol for the reply. It is `None` if the client has turned replies off.
    pub protocol: Option<Protocol>,
    /// It is `None` if the command was refused at once, or only queued.
    pub counted: Option<Counted>,
}

/// A command, for the statistics and the slow log.
pub struct Counted {
    pub spec: &'static Spec,
    pub excerpt: Excerpt,
    /// For an `EXEC`, the names of the commands that it runs.
    pub queued: Box<[&'static str]>,
}

pub enum Step {
    Ready(Reply),
    Request(Trace, FollowUp),
    /// `INFO` and similar commands run late, so that they reflect the commands before them. They
    /// also end their batch, so they see no later one.
    Late(Command),
    /// `WAIT` or `WAITAOF`, which ends its batch too.
    Wait(Command),
    /// `SYNC`, which ends the connection.
    DumpFile,
    /// `SUBSCRIBE` or a similar command, which has one reply for each name.
    Subscription(Command),
}

/// What the connection does with a request's reply.
pub enum FollowUp {
    Nothing,
    Watch(Vec<OwnedKey>),
    /// `EXEC`. The gateway's own commands (`Some`) are run now, and their replies are merged with
    /// the node's.
    Exec(Vec<Option<Command>>),
    /// The user has set this password for itself, and the connection stays logged in with it.
    Password(PasswordHash),
    /// Adds this node's `maxmemory` to the reply of `CONFIG GET`.
    MaxMemory,
    /// Blocks the client if the command found nothing.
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
            ends_pause: false,
        }
    }

    pub fn is_full(&self) -> bool {
        self.is_sealed || self.slots.len() >= COMMANDS || self.bytes >= BYTES
    }
}
