//! The second step of a RESP command: produces its reply once its batch has run.

use std::sync::Arc;

use asofkv_cluster::Pipeline;
use asofkv_commands::acl::Login;
use asofkv_commands::{Access, Command, Local, Refusal, Reply};
use asofkv_store::Timestamp;

use super::batch::{FollowUp, Slot, Step};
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
            Step::Info(command) => local::info(self.server, command.args()).await,
            Step::Subscription(_) => Refusal::BUG.into(),
            Step::Request(trace, follow_up) => {
                let reply = pipeline.next().await;
                trace.end(&reply);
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
            let reply = match command.spec.access {
                _ if local::asks_for_maxmemory(&command) => {
                    let reply = from_the_node.next().unwrap_or_else(|| Refusal::BUG.into());
                    local::with_maxmemory(self.server, reply).await
                }
                _ if bytes > asofkv_commands::limits::REPLY_BYTES => {
                    Refusal::fixed("ERR the reply would be larger than the limit of 64 MiB").into()
                }
                // The user may have changed since the command was queued.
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
