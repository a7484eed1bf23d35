//! A connection's state, and what it makes of each command.
//!
//! A command is handled in two steps, so that a pipeline shares one round trip: `plan` as it is
//! parsed, which adds any request to the batch, and `finish` once the batch has been run.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use asofkv_cluster::{Consistency, Pipeline};
use asofkv_commands::{Access, Author, Body, Command, Local, Refusal, Reply, Request};
use asofkv_store::{Db, Key, OwnedKey, Timestamp};
use bytes::Bytes;

use super::Server;
use super::clients::Client;
use super::encoder::Protocol;
use super::local;
use super::transaction::{Exec, Transaction};

const BATCH_COMMANDS: usize = 1024;
const BATCH_BYTES: usize = 1 << 20;

pub struct Session<'a> {
    pub server: &'a Server,
    pub client: &'a Client,
    pub db: Db,
    pub protocol: Protocol,
    pub consistency: Consistency,
    pub author: Arc<Author>,
    pub replies: Replies,
    pub transaction: Transaction,
    pub is_closing: bool,
    last_command: &'static str,
    unreported_commands: u64,
}

/// What `CLIENT REPLY` has chosen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    /// None for this many more commands.
    Skip(u8),
}

/// The commands that arrived together.
pub struct Batch {
    requests: Vec<Request>,
    slots: Vec<Slot>,
    consistency: Consistency,
    bytes: usize,
    /// The next command depends on how this batch turns out.
    is_sealed: bool,
}

/// The place of one reply.
pub struct Slot {
    step: Step,
    /// `None` if the client wants no reply.
    protocol: Option<Protocol>,
}

enum Step {
    Ready(Reply),
    Request,
    Watch(Vec<OwnedKey>),
    /// A request, with the gateway's own commands to be run in the gaps.
    Exec(Vec<Option<Command>>),
    /// Put off, so that it reflects the writes before it.
    Info(Command),
}

impl Batch {
    pub fn new(consistency: Consistency) -> Self {
        Self { requests: Vec::new(), slots: Vec::new(), consistency, bytes: 0, is_sealed: false }
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.is_sealed || self.slots.len() >= BATCH_COMMANDS || self.bytes >= BATCH_BYTES
    }

    pub fn into_parts(self) -> (Vec<Request>, Vec<Slot>, Consistency) {
        (self.requests, self.slots, self.consistency)
    }
}

impl<'a> Session<'a> {
    pub fn new(server: &'a Server, client: &'a Client) -> Self {
        let mut session = Self {
            server,
            client,
            db: Db::default(),
            protocol: Protocol::default(),
            consistency: Consistency::default(),
            author: Arc::default(),
            replies: Replies::On,
            transaction: Transaction::default(),
            is_closing: false,
            last_command: "NULL",
            unreported_commands: 0,
        };
        session.set_name(String::new());
        session
    }

    pub fn set_name(&mut self, name: String) {
        Arc::make_mut(&mut self.author).writer = self.client.writer_named(&name);
        self.client.activity.lock().name = name;
    }

    pub fn publish_activity(&mut self) {
        let commands = std::mem::take(&mut self.unreported_commands);
        self.server.clients.commands_processed.fetch_add(commands, Relaxed);
        let mut activity = self.client.activity.lock();
        activity.at = Instant::now();
        activity.command = self.last_command;
        activity.db = self.db.number();
        activity.protocol = self.protocol as u8;
        activity.queued = self.transaction.queued();
        activity.is_read_only = self.consistency == Consistency::Local;
    }

    pub fn close_with(&mut self, reply: Reply, batch: &mut Batch) {
        batch.slots.push(Slot { step: Step::Ready(reply), protocol: Some(self.protocol) });
        self.is_closing = true;
    }

    pub fn plan(&mut self, words: Vec<Bytes>, batch: &mut Batch) {
        batch.bytes += words.iter().map(Bytes::len).sum::<usize>();
        let is_exec = words[0].eq_ignore_ascii_case(b"exec");
        let planned = match Command::new(self.db, words) {
            Ok(command) => self.plan_command(command, batch),
            Err(Refusal(reason)) if is_exec => {
                self.transaction = Transaction::default();
                let reason = reason.trim_start_matches("ERR ");
                Err(Refusal::new(format!("EXECABORT Transaction discarded because of: {reason}")))
            }
            Err(refusal) => {
                self.transaction.doom();
                Err(refusal)
            }
        };
        let step = planned.unwrap_or_else(|refusal| Step::Ready(refusal.into()));
        batch
            .slots
            .push(Slot { step, protocol: (self.replies == Replies::On).then_some(self.protocol) });
        batch.is_sealed |= batch.consistency != self.consistency;
        if let Replies::Skip(left) = self.replies {
            self.replies = if left > 1 { Replies::Skip(left - 1) } else { Replies::On };
        }
    }

    fn plan_command(&mut self, command: Command, batch: &mut Batch) -> Result<Step, Refusal> {
        use Local::{Discard, Multi, Quit, Reset};
        self.last_command = command.spec.name;
        self.unreported_commands += 1;
        let (is_queueing, is_watch) =
            (self.transaction.queued().is_some(), command.spec.name == "watch");
        let (body, step) = match command.spec.access {
            Access::Local(Local::Exec) => match self.transaction.exec(self.db)? {
                Exec::WatchFailed => return Ok(Step::Ready(Reply::NilArray)),
                Exec::Run(body, locals) if locals.iter().all(Option::is_none) => {
                    (body, Step::Request)
                }
                Exec::Run(body, locals) => (body, Step::Exec(locals)),
            },
            Access::Local(Multi | Discard | Quit | Reset) => {
                return self.run_local(&command, batch);
            }
            _ if is_queueing && is_watch => {
                return Err(Refusal::fixed("ERR WATCH inside MULTI is not allowed"));
            }
            _ if is_queueing => {
                return self
                    .transaction
                    .push(command)
                    .map(|()| Step::Ready(Reply::status("QUEUED")));
            }
            Access::Local(Local::Info) => return Ok(Step::Info(command)),
            Access::Local(_) => return self.run_local(&command, batch),
            _ if is_watch => {
                let keys = command.keys().map(|name| Key::new(command.db, name).into()).collect();
                (Body::Single(command), Step::Watch(keys))
            }
            _ => (Body::Single(command), Step::Request),
        };
        batch.is_sealed |= !matches!(step, Step::Request);
        let author = match &step {
            Step::Exec(locals) => Arc::new(local::author_of(self, locals)),
            _ => self.author.clone(),
        };
        batch.requests.push(Request { author, body });
        Ok(step)
    }

    fn run_local(&mut self, command: &Command, batch: &mut Batch) -> Result<Step, Refusal> {
        let reply = local::run(self, command)?;
        batch.bytes += local::weight(&reply);
        Ok(Step::Ready(reply))
    }

    /// The reply for a slot, and how to spell it, unless the client wants none.
    pub async fn finish(
        &mut self,
        slot: Slot,
        pipeline: &mut Pipeline<'_>,
    ) -> Option<(Reply, Protocol)> {
        let reply = match slot.step {
            Step::Ready(reply) => reply,
            Step::Request => pipeline.next().await,
            Step::Info(command) => local::info(self.server, command.args()).await,
            Step::Watch(keys) => match pipeline.next().await {
                Reply::Integer(since) => {
                    match self.transaction.watch(keys, Timestamp(since as u64)) {
                        Ok(()) => Reply::OK,
                        Err(refusal) => refusal.into(),
                    }
                }
                failure => {
                    self.transaction.miss_a_watch();
                    failure
                }
            },
            Step::Exec(locals) => match pipeline.next().await {
                Reply::Array(replies) => self.finish_exec(locals, replies).await,
                not_run => not_run,
            },
        };
        Some((reply, slot.protocol?))
    }

    async fn finish_exec(&mut self, locals: Vec<Option<Command>>, replies: Vec<Reply>) -> Reply {
        let (mut from_the_node, mut replies, mut bytes) = (replies.into_iter(), Vec::new(), 0);
        for command in locals {
            let Some(command) = command else {
                replies.extend(from_the_node.next());
                continue;
            };
            let reply = match command.spec.access {
                _ if bytes > asofkv_commands::limits::REPLY_BYTES => {
                    Refusal::fixed("ERR the reply would be larger than the limit of 64 MiB").into()
                }
                Access::Local(Local::Info) => local::info(self.server, command.args()).await,
                _ => local::run(self, &command).unwrap_or_else(Reply::from),
            };
            bytes += local::weight(&reply);
            replies.push(reply);
        }
        Reply::Array(replies)
    }
}
