//! A connection's state, and what it makes of each command.
//!
//! A command is handled in two steps, so that a pipeline shares one round trip: `plan` as it is
//! parsed, which adds any request to the batch, and `finish` once the batch has been run.

use std::sync::Arc;
use std::time::Instant;

use asofkv_cluster::{Consistency, Pipeline, Subscriber};
use asofkv_commands::acl::{Login, PasswordHash, Users};
use asofkv_commands::{
    Access, Author, Body, Command, Group, Local, Refusal, Reply, Request, Topic,
};
use asofkv_store::{Db, Key, Timestamp};
use bytes::Bytes;

use super::Server;
use super::batch::{Batch, Sequel, Slot, Step};
use super::blocking::Blocked;
use super::clients::Client;
use super::encoder::Protocol;
use super::transaction::{Exec, Transaction};
use super::{local, pubsub};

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
    /// Waits for the node to catch up, as its answer depends on the latest change of the users.
    pub put_off: Option<Command>,
    /// As of the batch's start.
    pub users: Arc<Users>,
    /// With how to spell its reply.
    pub blocked: Option<(Box<Blocked>, Option<Protocol>)>,
    pub subscriber: Option<Subscriber<'a>>,
    /// The users that its subscriptions were last checked against.
    pub listening_under: Arc<Users>,
    last_command: &'static str,
}

/// What `CLIENT REPLY` has chosen.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Replies {
    On,
    Off,
    /// None for this many more commands.
    Skip(u8),
}

impl<'a> Session<'a> {
    pub fn new(server: &'a Server, client: &'a Client) -> Self {
        let mut session = Self {
            server,
            client,
            db: Db::default(),
            protocol: Protocol::default(),
            consistency: Consistency::default(),
            author: Arc::new(Author { login: server.gateway.anonymous(), ..Author::default() }),
            replies: Replies::On,
            transaction: Transaction::default(),
            is_closing: false,
            put_off: None,
            users: server.gateway.node.users(),
            blocked: None,
            subscriber: None,
            listening_under: server.gateway.node.users(),
            last_command: "NULL",
        };
        client.activity.lock().user.clear();
        session.set_name(String::new());
        session
    }

    pub fn set_name(&mut self, name: String) {
        Arc::make_mut(&mut self.author).writer = self.client.writer_named(&name);
        self.client.activity.lock().name = name;
    }

    pub fn publish_activity(&mut self) {
        let mut activity = self.client.activity.lock();
        activity.at = Instant::now();
        activity.command = self.last_command;
        activity.db = self.db.number();
        activity.protocol = self.protocol as u8;
        activity.queued = self.transaction.queued();
        activity.is_blocked = self.blocked.is_some();
        activity.subscriptions = Topic::ALL
            .map(|topic| self.subscriber.as_ref().map_or(0, |all| all.names(topic).len()));
        activity.is_read_only = self.consistency == Consistency::Local;
    }

    pub fn close_with(&mut self, reply: Reply, batch: &mut Batch) {
        batch.slots.push(Slot { step: Step::Ready(reply), protocol: Some(self.protocol) });
        self.is_closing = true;
    }

    pub fn begin_batch(&mut self) -> Batch {
        self.users = self.server.gateway.node.users();
        Batch::new(self.consistency)
    }

    pub fn is_anonymous(&self) -> bool {
        matches!(self.author.login, Login::Missing | Login::Open)
            && !self.users.is_logged_in(&self.author)
    }

    pub fn plan(&mut self, words: Vec<Bytes>, batch: &mut Batch) {
        batch.bytes += words.iter().map(Bytes::len).sum::<usize>();
        let is_exec = words[0].eq_ignore_ascii_case(b"exec");
        match Command::new(self.db, words) {
            Ok(command) => match self.permit(&command) {
                Ok(()) if !local::names_replicated_user(self, &command) => {
                    self.plan_allowed(command, batch)
                }
                Err(refusal) if self.author.login == Login::Missing => {
                    self.reject(refusal, is_exec, batch)
                }
                _ => (self.put_off, batch.is_sealed) = (Some(command), true),
            },
            Err(refusal) => self.reject(refusal, is_exec, batch),
        }
    }

    /// For the command that was put off.
    pub fn plan_again(&mut self, command: Command, batch: &mut Batch) {
        match self.permit(&command) {
            Ok(()) => self.plan_allowed(command, batch),
            Err(refusal) => self.reject(refusal, command.spec.name == "exec", batch),
        }
    }

    /// The node checks each request again. This covers the gateway's own commands, and refuses the
    /// others before they are queued or logged.
    fn permit(&self, command: &Command) -> Result<(), Refusal> {
        match command.spec.access {
            Access::Local(Local::Auth | Local::Hello | Local::Quit | Local::Reset) => Ok(()),
            _ => command.check_rights(&self.users, &self.author),
        }
    }

    fn reject(&mut self, mut refusal: Refusal, is_exec: bool, batch: &mut Batch) {
        if is_exec {
            self.transaction = Transaction::default();
            let reason = refusal.0.trim_start_matches("ERR ");
            refusal = Refusal::new(format!("EXECABORT Transaction discarded because of: {reason}"));
        } else {
            self.transaction.doom();
        }
        self.add_slot(Step::Ready(refusal.into()), batch);
    }

    fn plan_allowed(&mut self, command: Command, batch: &mut Batch) {
        self.last_command = command.spec.name;
        batch.names.push(command.spec.name);
        let step =
            self.step_for(command, batch).unwrap_or_else(|refusal| Step::Ready(refusal.into()));
        self.add_slot(step, batch);
    }

    fn add_slot(&mut self, step: Step, batch: &mut Batch) {
        batch
            .slots
            .push(Slot { step, protocol: (self.replies == Replies::On).then_some(self.protocol) });
        batch.is_sealed |= batch.consistency != self.consistency;
        if let Replies::Skip(left) = self.replies {
            self.replies = if left > 1 { Replies::Skip(left - 1) } else { Replies::On };
        }
    }

    fn step_for(&mut self, command: Command, batch: &mut Batch) -> Result<Step, Refusal> {
        use Local::{Discard, Multi, Quit, Reset};
        let (name, is_queueing) = (command.spec.name, self.transaction.queued().is_some());
        self.check_listening(&command)?;
        batch.counts_subscribers |=
            command.spec.group == Group::PubSub && command.spec.access == Access::Inspect;
        let (body, sequel) = match command.spec.access {
            Access::Local(Local::Exec) => match self.transaction.exec(self.db)? {
                Exec::WatchFailed => return Ok(Step::Ready(Reply::NilArray)),
                Exec::Run(body, locals) if locals.iter().all(Option::is_none) => {
                    (body, Sequel::Nothing)
                }
                Exec::Run(body, locals) => (body, Sequel::Exec(locals)),
            },
            Access::Local(Multi | Discard | Quit | Reset) => {
                return self.run_local(&command, batch);
            }
            _ if is_queueing && name == "watch" => {
                return Err(Refusal::fixed("ERR WATCH inside MULTI is not allowed"));
            }
            Access::Local(_) if pubsub::change_of(&command).is_some() => {
                if is_queueing {
                    self.transaction.doom();
                    return Err(Refusal::fixed("ERR Command not allowed inside a transaction"));
                }
                batch.is_sealed = true;
                return Ok(Step::Subscription(command));
            }
            _ if is_queueing => {
                return self
                    .transaction
                    .push(command)
                    .map(|()| Step::Ready(Reply::status("QUEUED")));
            }
            Access::Local(Local::Info) => {
                batch.is_sealed = true;
                return Ok(Step::Info(command));
            }
            Access::Local(_) => return self.run_local(&command, batch),
            _ => {
                let sequel = self.sequel_of(&command);
                (Body::Single(command), sequel)
            }
        };
        batch.is_sealed |= !matches!(sequel, Sequel::Nothing);
        let author = match &sequel {
            Sequel::Exec(locals) => Arc::new(local::author_of(self, locals)),
            _ => self.author.clone(),
        };
        let mut request = Request { author, body };
        let trace = self.server.gateway.sampler.follow(("resp", name), &mut request, batch.arrival);
        batch.requests.push(request);
        Ok(Step::Request(trace, sequel))
    }

    fn sequel_of(&self, command: &Command) -> Sequel {
        match (command.spec.name, command.args().0) {
            ("watch", names) => {
                Sequel::Watch(names.iter().map(|name| Key::new(command.db, name).into()).collect())
            }
            ("acl|setuser", [user, rules @ ..]) if user == self.author.user_name() => {
                let password = rules.iter().rev().find_map(|rule| rule.strip_prefix(b">"));
                password.map(PasswordHash::of).map_or(Sequel::Nothing, Sequel::Password)
            }
            _ if local::asks_for_maxmemory(command) => Sequel::MaxMemory,
            _ => Blocked::on(command).map_or(Sequel::Nothing, Sequel::Block),
        }
    }

    fn run_local(&mut self, command: &Command, batch: &mut Batch) -> Result<Step, Refusal> {
        let reply = local::run(self, command)?;
        batch.bytes += reply.weight();
        Ok(Step::Ready(reply))
    }

    /// The reply for a slot, and how to spell it, unless the client wants none or must wait for it.
    pub async fn finish(
        &mut self,
        slot: Slot,
        pipeline: &mut Pipeline<'_>,
    ) -> Option<(Reply, Protocol)> {
        let reply = match slot.step {
            Step::Ready(reply) => reply,
            Step::Info(command) => local::info(self.server, command.args()).await,
            Step::Subscription(_) => Refusal::BUG.into(),
            Step::Request(trace, sequel) => {
                let reply = pipeline.next().await;
                trace.end(&reply);
                match sequel {
                    Sequel::Nothing => reply,
                    Sequel::Block(mut blocked) => {
                        let settled = blocked.settle(reply);
                        self.blocked = settled.is_none().then_some((blocked, slot.protocol));
                        settled?
                    }
                    // Boxed, as few replies need what this holds.
                    sequel => Box::pin(self.follow_up(sequel, reply)).await,
                }
            }
        };
        Some((reply, slot.protocol?))
    }

    async fn follow_up(&mut self, sequel: Sequel, reply: Reply) -> Reply {
        match (sequel, reply) {
            (Sequel::Watch(keys), Reply::Integer(since)) => self
                .transaction
                .watch(keys, Timestamp(since as u64))
                .map_or_else(Reply::from, |()| Reply::OK),
            (Sequel::Watch(_), failure) => {
                self.transaction.miss_a_watch();
                failure
            }
            (Sequel::Exec(locals), Reply::Array(replies)) => {
                self.finish_exec(locals, replies).await
            }
            (Sequel::Password(hash), done @ Reply::Status(_)) => {
                let node = &self.server.gateway.node;
                if !node.catch_up().await || !node.users().is_logged_in(&self.author) {
                    Arc::make_mut(&mut self.author).login = Login::Password(hash);
                }
                done
            }
            (Sequel::MaxMemory, reply) => local::with_maxmemory(self.server, reply).await,
            (_, reply) => reply,
        }
    }

    async fn finish_exec(&mut self, locals: Vec<Option<Command>>, replies: Vec<Reply>) -> Reply {
        let (mut from_the_node, mut replies, mut bytes) = (replies.into_iter(), Vec::new(), 0);
        for command in locals {
            let Some(command) = command else {
                replies.extend(from_the_node.next());
                continue;
            };
            let reply = match command.spec.access {
                _ if local::asks_for_maxmemory(&command) => {
                    let reply = from_the_node.next().unwrap_or_else(|| Refusal::BUG.into());
                    local::with_maxmemory(self.server, reply).await
                }
                _ if bytes > asofkv_commands::limits::REPLY_BYTES => {
                    Refusal::fixed("ERR the reply would be larger than the limit of 64 MiB").into()
                }
                // The user may have changed since it was queued.
                _ if let Err(refusal) = self.permit(&command) => refusal.into(),
                Access::Local(Local::Info) => local::info(self.server, command.args()).await,
                _ => local::run(self, &command).unwrap_or_else(Reply::from),
            };
            bytes += reply.weight();
            replies.push(reply);
        }
        Reply::Array(replies)
    }
}
