//! `WAIT` and `WAITAOF`. A write is acknowledged only once a majority has synced it, so they wait
//! only if they ask for more nodes than that.

use std::io;
use std::time::Duration;

use asofkv_commands::{Command, Refusal, Reply};
use tokio::time::{Instant, sleep};

use super::blocking::WAITING_INPUT_BYTES;
use super::socket::Socket;
use super::state::ConnectionState;

const POLL_INTERVAL: Duration = Duration::from_millis(20);

struct ReplicaWait {
    /// Whether the reply counts this node too.
    is_of_aof: bool,
    replicas: i64,
    /// Zero means no limit.
    timeout: Duration,
}

impl ReplicaWait {
    fn parse(command: &Command) -> Result<Self, Refusal> {
        let (mut args, is_of_aof) = (command.args(), command.spec.name == "waitaof");
        if is_of_aof && !(0..=1).contains(&args.integer()?) {
            return Err(Refusal::fixed("ERR value is out of range, value must between 0 and 1"));
        }
        let replicas = match is_of_aof {
            true => args.at_least(0, "ERR value is out of range, must be positive")? as i64,
            false => args.integer()?,
        };
        Ok(Self { is_of_aof, replicas, timeout: args.timeout()? })
    }

    fn reply(&self, is_applied_here: bool, replicas: usize) -> Reply {
        match self.is_of_aof {
            true => Reply::Array(vec![Reply::flag(is_applied_here), Reply::count(replicas)]),
            false => Reply::count(replicas),
        }
    }
}

impl ConnectionState<'_> {
    /// Answers without waiting for other nodes, as in a transaction.
    pub async fn count_replicas(&self, command: &Command) -> Result<Reply, Refusal> {
        let (wait, (is_current, index)) =
            (ReplicaWait::parse(command)?, self.index_to_wait_for().await);
        Ok(wait.reply(is_current, self.server.gateway.node.replicas_with(index)))
    }

    /// Returns whether this node has every acknowledged write, and a log index that covers them.
    async fn index_to_wait_for(&self) -> (bool, u64) {
        let node = &self.server.gateway.node;
        let is_current = node.catch_up().await;
        (is_current, if is_current { node.applied_index() } else { u64::MAX })
    }

    pub async fn wait_for_replicas(
        &mut self,
        command: &Command,
        socket: &mut Socket<'_>,
    ) -> io::Result<Reply> {
        let (gateway, began) = (&self.server.gateway, Instant::now());
        let wait = match ReplicaWait::parse(command) {
            Ok(wait) => wait,
            Err(refusal) => return Ok(refusal.into()),
        };
        let (is_current, index) = self.index_to_wait_for().await;
        loop {
            let replicas = gateway.node.replicas_with(index);
            let reply = wait.reply(is_current, replicas);
            if replicas as i64 >= wait.replicas
                || (!wait.timeout.is_zero() && began.elapsed() >= wait.timeout)
            {
                return Ok(reply);
            }
            self.client.activity.lock().set_blocked(true);
            tokio::select! {
                biased;
                has_more = socket.receive(), if socket.input.len() < WAITING_INPUT_BYTES => if !has_more? {
                    return Ok(reply);
                },
                () = gateway.draining.cancelled() => return Ok(reply),
                chosen = self.client.unblocked() => {
                    return Ok(if let Reply::Error(_) = chosen { chosen } else { reply });
                }
                () = self.push_arrival() => self.send_pushes(socket).await?,
                () = sleep(POLL_INTERVAL) => {}
            }
        }
    }
}
