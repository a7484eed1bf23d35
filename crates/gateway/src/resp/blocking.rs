//! Blocks a client whose command, such as `BLPOP`, found nothing, and retries the command when its
//! keys change.

use std::future::pending;
use std::io;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use asofkv_commands::{Body, Command, Refusal, RefusalKind, Reply, Request, Wait};
use bytes::Bytes;
use futures_util::poll;
use tokio::time::{Instant, sleep, sleep_until};

use super::socket::Socket;
use super::state::ConnectionState;
use crate::server::STOPPING;

/// A blocked client's input is read up to this size, because reading is how a disconnect is
/// noticed.
pub const WAITING_INPUT_BYTES: usize = 1 << 20;
const NO_QUORUM_PAUSE: Duration = Duration::from_millis(100);

pub struct Blocked {
    command: Command,
    wait: Wait,
    began: Instant,
}

impl Blocked {
    pub fn on(command: &Command) -> Option<Box<Self>> {
        Some(Box::new(Self {
            wait: command.wait()?,
            command: command.clone(),
            began: Instant::now(),
        }))
    }

    /// Returns the reply of an attempt, or `None` if the client must keep waiting.
    pub fn final_reply(&mut self, reply: Reply) -> Option<Reply> {
        match reply {
            Reply::Nil | Reply::NilArray => None,
            Reply::NotYet(words) => self.retry_as(words).err().map(Reply::from),
            reply => Some(reply),
        }
    }

    fn retry_as(&mut self, words: Vec<Bytes>) -> Result<(), Refusal> {
        self.command = Command::new(self.command.db, words)?;
        self.wait = self.command.wait().ok_or(Refusal::BUG)?;
        Ok(())
    }

    /// Returns `None` if the client has disconnected. An attempt is never cancelled halfway,
    /// because it may already have removed an element.
    pub async fn wait(
        &mut self,
        state: &mut ConnectionState<'_>,
        socket: &mut Socket<'_>,
    ) -> io::Result<Option<Reply>> {
        let (server, gateway) = (state.server, &state.server.gateway);
        let waiter = gateway.node.wait_for(self.command.db, &self.wait);
        let deadline = self.wait.timeout.and_then(|timeout| self.began.checked_add(timeout));
        let mut is_woken = false;
        loop {
            let timed_out = async {
                if let Some(deadline) = deadline {
                    sleep_until(deadline).await
                } else {
                    pending().await
                }
            };
            let may_try = async {
                if !is_woken {
                    waiter.woken().await;
                    is_woken = true;
                }
                if server.pause.may_be_paused() {
                    server.pause.wait(self.command.spec.writes()).await;
                }
            };
            tokio::select! {
                biased;
                has_more = socket.receive(), if socket.input.len() < WAITING_INPUT_BYTES => match has_more? {
                    true => continue,
                    false => return Ok(None),
                },
                () = gateway.draining.cancelled() => return Ok(Some(STOPPING.into())),
                () = timed_out => return Ok(Some(Reply::NilArray)),
                reply = state.client.unblocked() => return Ok(Some(reply)),
                () = state.push_arrival() => {
                    state.send_pushes(socket).await?;
                    continue;
                }
                () = may_try => {}
            }
            is_woken = false;
            let request =
                Request { author: state.author.clone(), body: Body::Single(self.command.clone()) };
            let mut attempt = pin!(async {
                gateway.node.run(vec![request], state.consistency, None).await.next().await
            });
            let started = poll!(&mut attempt);
            waiter.pass_on();
            let reply = if let Poll::Ready(reply) = started { reply } else { attempt.await };
            if matches!(&reply, Reply::Error(refusal) if refusal.kind == RefusalKind::Unavailable) {
                sleep(NO_QUORUM_PAUSE).await;
            } else if let Some(reply) = self.final_reply(reply) {
                return Ok(Some(reply));
            }
            waiter.keep_waiting();
        }
    }
}
