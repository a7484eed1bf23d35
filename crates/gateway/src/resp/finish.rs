//! The second step of a RESP command: produces its reply once its batch has run.

use std::sync::Arc;
use std::time::Duration;

use asofkv_cluster::Pipeline;
use asofkv_commands::acl::Login;
use asofkv_commands::{Command, Denial, Group, Refusal, RefusalKind, Reply};
use asofkv_store::Timestamp;

use super::batch::{Counted, FollowUp, Slot, Step};
use super::encoder::Protocol;
use super::local;
use super::state::ConnectionState;

impl ConnectionState<'_> {
    /// Returns a slot's reply and its protocol. Returns `None` if the client has turned replies
    /// off, or is now blocked.
    pub async fn finish(
        &mut self,
        slot: Slot,
        pipeline: &mut Pipeline<'_>,
    ) -> Option<(Reply, Protocol)> {
        let reply = match slot.step {
            Step::Ready(reply) => reply,
            Step::Late(command) => Box::pin(local::run_late(self, &command)).await,
            Step::Subscription(_) | Step::Wait(_) | Step::DumpFile => Refusal::BUG.into(),
            Step::Request(trace, follow_up) => {
                let reply = pipeline.next().await;
                trace.end(&reply);
                if let Some(tracking) = &mut self.tracking {
                    tracking.own_writes.extend(pipeline.take_last_write());
                }
                match follow_up {
                    FollowUp::Nothing => reply,
                    FollowUp::Block(mut blocked) => {
                        let settled = blocked.final_reply(reply);
                        self.blocked = settled.is_none().then_some((blocked, slot.protocol));
                        settled?
                    }
                    // This future is large and rarely needed, so it is boxed.
                    follow_up => Box::pin(self.run_follow_up(follow_up, reply)).await,
                }
            }
        };
        Some((reply, slot.protocol?))
    }

    /// Records a command that has run, for the statistics and logs.
    #[inline]
    pub fn note_result(
        &self,
        Counted { spec, excerpt, queued }: &Counted,
        reply: Option<&Reply>,
        duration: Duration,
        settings: &asofkv_commands::Diagnostics,
    ) {
        let (diagnostics, name) = (&self.server.diagnostics, spec.name);
        diagnostics.commands.note_calls(name, 1, duration);
        diagnostics.note_duration(settings, self.client, duration, || self.excerpts.get(*excerpt));
        if let Some(Reply::Array(replies)) = reply {
            for (name, reply) in queued.iter().zip(replies) {
                diagnostics.commands.note_calls(name, 1, duration / queued.len() as u32);
                if let Reply::Error(refusal) = reply {
                    diagnostics.commands.note_failure(name, refusal);
                }
            }
        }
        let Some(Reply::Error(refusal)) = reply else { return };
        diagnostics.commands.note_failure(name, refusal);
        // The node has found that the command needs more rights than its arguments showed.
        if refusal.kind == RefusalKind::PermissionDenied {
            let denial = Denial { reason: "command", object: name.as_bytes() };
            self.log_denial(denial, self.author.user_name(), spec.group == Group::Scripting);
        }
    }

    async fn run_follow_up(&mut self, follow_up: FollowUp, reply: Reply) -> Reply {
        match (follow_up, reply) {
            (FollowUp::Watch(keys), Reply::Integer(since)) => self
                .transaction
                .watch(keys, Timestamp(since as u64))
                .map_or_else(Reply::from, |()| Reply::OK),
            (FollowUp::Watch(_), failure) => {
                self.transaction.mark_watch_failed();
                failure
            }
            (FollowUp::Exec(locals), Reply::Array(replies)) => {
                self.finish_exec(locals, replies).await
            }
            (FollowUp::Password(hash), done @ Reply::Status(_)) => {
                let node = &self.server.gateway.node;
                if !node.catch_up().await || !node.users().is_logged_in(&self.author) {
                    Arc::make_mut(&mut self.author).login = Login::Password(hash);
                }
                done
            }
            (FollowUp::MaxMemory, reply) => local::with_maxmemory(self.server, reply).await,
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
            let reply = match () {
                () if local::asks_for_maxmemory(&command) => {
                    let reply = from_the_node.next().unwrap_or_else(|| Refusal::BUG.into());
                    local::with_maxmemory(self.server, reply).await
                }
                () if bytes > asofkv_commands::limits::REPLY_BYTES => {
                    Refusal::fixed("ERR the reply would be larger than the limit of 64 MiB").into()
                }
                // The user may have changed since the command was queued.
                () if let Err(refusal) = self.permit(&command) => refusal.into(),
                () => local::run_late(self, &command).await,
            };
            bytes += reply.weight();
            replies.push(reply);
        }
        Reply::Array(replies)
    }
}
