//! The first step of a RESP command: decides what it needs, and adds it to the batch.
//!
//! A command is planned as soon as it is parsed, and finished once the whole batch has run. That is
//! how the commands of a pipeline share one round trip to the leader.

use std::sync::Arc;

use asofkv_commands::acl::{Login, PasswordHash};
use asofkv_commands::{Access, Body, Command, Group, Local, Refusal, Reply, Request, Spec, table};
use asofkv_store::Key;
use bytes::Bytes;

use super::batch::{Batch, Counted, FollowUp, Slot, Step};
use super::blocking::Blocked;
use super::discovery::{Port, cluster};
use super::state::{ConnectionState, Replies};
use super::transaction::{Exec, Transaction};
use super::{local, pubsub};

impl ConnectionState<'_> {
    pub fn plan(&mut self, words: Vec<Bytes>, batch: &mut Batch) {
        batch.bytes += words.iter().map(Bytes::len).sum::<usize>();
        let name = words[0].clone();
        if self.client.port == Port::Cluster && cluster::is_its_command(&name) {
            return match cluster::run(self, &words) {
                Ok(reply) => {
                    batch.bytes += reply.weight();
                    self.add_slot(Step::Ready(reply), None, batch)
                }
                Err(refusal) => self.reject(refusal, None, batch),
            };
        }
        match Command::new(self.db, words) {
            Ok(command) => match self.permit(&command) {
                Ok(()) if !local::names_replicated_user(self, &command) => {
                    self.plan_allowed(command, batch)
                }
                Err(refusal) if self.author.login == Login::Missing => {
                    self.reject(refusal, Some(command.spec), batch)
                }
                _ => (self.postponed, batch.is_sealed) = (Some(command), true),
            },
            Err(refusal) => self.reject(refusal, table::find(&name, None), batch),
        }
    }

    /// Plans the command that was postponed, now that the node has caught up.
    pub fn plan_postponed(&mut self, command: Command, batch: &mut Batch) {
        match self.permit(&command) {
            Ok(()) => self.plan_allowed(command, batch),
            Err(refusal) => {
                if let Some(denial) = command.denial(&self.users, &self.feeds, &self.author) {
                    self.log_denial(denial, self.author.user_name(), false);
                }
                self.reject(refusal, Some(command.spec), batch)
            }
        }
    }

    /// The node checks the rights again when it evaluates a request. This check covers the
    /// gateway's own commands, and refuses the others before they are queued or logged.
    pub fn permit(&self, command: &Command) -> Result<(), Refusal> {
        match command.spec.access {
            Access::Local(Local::Auth | Local::Hello | Local::Quit | Local::Reset) => Ok(()),
            Access::Local(_) => {
                command.check_rights(&self.users, &self.feeds, &self.author)?;
                command.check_feature(self.server.gateway.node.features())
            }
            _ => command.check_rights(&self.users, &self.feeds, &self.author),
        }
    }

    fn reject(&mut self, mut refusal: Refusal, spec: Option<&Spec>, batch: &mut Batch) {
        let name = spec.map(|spec| spec.name);
        self.server.diagnostics.commands.note_rejection(name, &refusal);
        if name == Some("exec") {
            self.transaction = Transaction::default();
            let reason = refusal.text.trim_start_matches("ERR ");
            refusal = Refusal::new(format!("EXECABORT Transaction discarded because of: {reason}"));
        } else {
            self.transaction.mark_aborted();
        }
        self.add_slot(Step::Ready(refusal.into()), None, batch);
    }

    fn plan_allowed(&mut self, command: Command, batch: &mut Batch) {
        if let Some(moved) = self.redirection_of(&command) {
            return self.reject(moved, Some(command.spec), batch);
        }
        self.last_command = command.spec.name;
        batch.names.push(command.spec.name);
        // A queued command is shown and counted with its `EXEC`, because it may never run.
        let is_exec = command.spec.access == Access::Local(Local::Exec);
        let queued = if is_exec { self.transaction.commands() } else { &[] };
        let monitors = &self.server.diagnostics.monitors;
        if monitors.has_any() && !self.queues(&command) {
            queued.iter().chain([&command]).for_each(|shown| monitors.show(self.client, shown));
        }
        let queued = queued.iter().map(|queued| queued.spec.name).collect();
        let spec = command.spec;
        let excerpt = (!self.queues(&command)).then(|| self.excerpts.add(command.redacted_words()));
        let step = self.step_for(command, batch).unwrap_or_else(|it| Step::Ready(it.into()));
        if let (Some(tracking), None) = (&mut self.tracking, self.transaction.queued()) {
            tracking.has_exception &= spec.name.starts_with("client|");
        }
        self.add_slot(step, excerpt.map(|excerpt| Counted { spec, excerpt, queued }), batch);
    }

    fn queues(&self, command: &Command) -> bool {
        use Local::{Discard, Exec, Multi, Quit, Reset};
        self.transaction.queued().is_some()
            && !matches!(command.spec.access, Access::Local(Exec | Multi | Discard | Quit | Reset))
    }

    fn add_slot(&mut self, step: Step, counted: Option<Counted>, batch: &mut Batch) {
        let protocol = (self.replies == Replies::On).then_some(self.protocol);
        batch.slots.push(Slot { step, protocol, counted });
        batch.is_sealed |= batch.consistency != self.consistency;
        if let Replies::Skip(left) = self.replies {
            self.replies = if left > 1 { Replies::Skip(left - 1) } else { Replies::On };
        }
    }

    fn step_for(&mut self, command: Command, batch: &mut Batch) -> Result<Step, Refusal> {
        use Local::{Discard, Multi, Quit, Reset};
        let (name, is_queueing) = (command.spec.name, self.transaction.queued().is_some());
        self.check_subscriber_mode(&command)?;
        batch.counts_subscribers |=
            command.spec.group == Group::PubSub && command.spec.access == Access::Inspect;
        let (body, follow_up) = match command.spec.access {
            Access::Local(Local::Exec) => match self.transaction.exec(self.db)? {
                Exec::WatchFailed => return Ok(Step::Ready(Reply::NilArray)),
                Exec::Run(body, locals) if locals.iter().all(Option::is_none) => {
                    (body, FollowUp::Nothing)
                }
                Exec::Run(body, locals) => (body, FollowUp::Exec(locals)),
            },
            Access::Local(Multi | Discard | Quit | Reset) => {
                return self.run_local(&command, batch);
            }
            _ if is_queueing && name == "watch" => {
                return Err(Refusal::fixed("ERR WATCH inside MULTI is not allowed"));
            }
            Access::Local(local)
                if local == Local::Sync || pubsub::change_of(&command).is_some() =>
            {
                if is_queueing {
                    self.transaction.mark_aborted();
                    return Err(Refusal::fixed("ERR Command not allowed inside a transaction"));
                }
                batch.is_sealed = true;
                return Ok(if local == Local::Sync {
                    Step::DumpFile
                } else {
                    Step::Subscription(command)
                });
            }
            _ if is_queueing => {
                return self
                    .transaction
                    .push(command)
                    .map(|()| Step::Ready(Reply::status("QUEUED")));
            }
            Access::Local(Local::Wait | Local::WaitAof) => {
                batch.is_sealed = true;
                return Ok(Step::Wait(command));
            }
            Access::Local(local) if local::runs_late(local) => {
                batch.is_sealed = true;
                batch.ends_pause = local == Local::ClientUnpause && batch.slots.is_empty();
                return Ok(Step::Late(command));
            }
            Access::Local(_) => return self.run_local(&command, batch),
            _ => {
                let follow_up = self.follow_up_for(&command);
                (Body::Single(command), follow_up)
            }
        };
        batch.is_sealed |= !matches!(follow_up, FollowUp::Nothing);
        let author = match &follow_up {
            FollowUp::Exec(locals) => Arc::new(local::author_of(self, locals)),
            _ => self.author.clone(),
        };
        let mut request = Request { author, body };
        if let Some(tracking) = &self.tracking {
            tracking.before_running(request.commands());
        }
        let trace = self.server.gateway.sampler.sample(("resp", name), &mut request, batch.arrival);
        batch.requests.push(request);
        Ok(Step::Request(trace, follow_up))
    }

    fn follow_up_for(&self, command: &Command) -> FollowUp {
        match (command.spec.name, command.args().0) {
            ("watch", names) => FollowUp::Watch(
                names.iter().map(|name| Key::new(command.db, name).into()).collect(),
            ),
            ("acl|setuser", [user, rules @ ..]) if user == self.author.user_name() => {
                let password = rules.iter().rev().find_map(|rule| rule.strip_prefix(b">"));
                password.map(PasswordHash::of).map_or(FollowUp::Nothing, FollowUp::Password)
            }
            _ if local::asks_for_maxmemory(command) => FollowUp::MaxMemory,
            _ => Blocked::on(command).map_or(FollowUp::Nothing, FollowUp::Block),
        }
    }

    fn run_local(&mut self, command: &Command, batch: &mut Batch) -> Result<Step, Refusal> {
        let reply = local::run(self, command)?;
        batch.bytes += reply.weight();
        Ok(Step::Ready(reply))
    }
}
