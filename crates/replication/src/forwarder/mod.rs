//! The forwarder, which is the sending side of a write. It numbers the requests and sends them to
//! the leader. After an election it sends them again, until they are answered or time out.
//!
//! All of a node's ordinary clients share one session, in which the leader tells a retry from a new
//! request by its number. An SDK client has its own session and numbers its own requests, so that
//! it can retry through another node.

mod client_session;
mod connector;
mod queue;

use std::sync::Arc;

use asofkv_commands::{Refusal, RefusalKind, Reply, Request};
use asofkv_store::Timestamp;
use futures_util::StreamExt;
use tokio::sync::mpsc;

pub use self::client_session::{ClientSession, Numbering};
pub use self::connector::LeaderConnector;
use self::connector::LeaderStream;
use self::queue::{PendingBatch, Queue};
use crate::apply::Replica;
use crate::environment::Env;
use crate::error::{Error, Result};
use crate::proposer::Answer;
use crate::raft::{Leadership, Liveness};
use crate::supervisor::Supervisor;

/// The capacity of the session's queue. When it is full, further callers wait to be added.
const QUEUED_BATCHES: usize = 1024;

/// What became of a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WriteOutcome {
    /// The request was applied at this timestamp, with this reply.
    Applied(Timestamp, Reply),
    /// The request has not been applied, and never will be.
    NotApplied,
    /// The request may have been applied, or may still be.
    Uncertain,
}

impl WriteOutcome {
    pub fn is_applied(&self) -> bool {
        matches!(self, Self::Applied(..))
    }

    pub fn into_reply(self) -> Reply {
        Reply::Error(match self {
            Self::Applied(_, reply) => return reply,
            Self::NotApplied => Refusal::fixed_with_kind(
                RefusalKind::Unavailable,
                "CLUSTERDOWN no quorum could be reached; the write was not applied",
            ),
            Self::Uncertain => Refusal::fixed_with_kind(
                RefusalKind::Uncertain,
                "UNCERTAIN no quorum confirmed the write in time; it may or may not be applied",
            ),
        })
    }
}

/// The handle to the node's own session.
#[derive(Clone)]
pub struct Forwarder {
    connector: LeaderConnector,
    batches: mpsc::Sender<PendingBatch>,
}

impl Forwarder {
    pub fn start(connector: LeaderConnector, supervisor: &Supervisor) -> Self {
        let (batches, arrivals) = mpsc::channel(QUEUED_BATCHES);
        let session = SessionTask::new(connector.env.random_id(), &connector, arrivals);
        supervisor.spawn("forwarder", session.run(connector.clone()));
        Self { connector, batches }
    }

    pub fn client_session(&self, id: u64) -> ClientSession {
        ClientSession::start(id, &self.connector)
    }

    /// Has the leader evaluate the requests in order, and returns an outcome for each.
    pub async fn write(&self, requests: Vec<Request>) -> Vec<WriteOutcome> {
        let count = requests.len();
        let (pending, results) = PendingBatch::new(requests, self.connector.env.now());
        if self.batches.send(pending).await.is_err() {
            return vec![WriteOutcome::NotApplied; count];
        }
        results.await.unwrap_or_else(|_| vec![WriteOutcome::Uncertain; count])
    }
}

/// The task that runs one session, and reconnects whenever its stream to the leader ends.
struct SessionTask {
    env: Env,
    id: u64,
    replica: Arc<Replica>,
    liveness: Arc<Liveness>,
    arrivals: mpsc::Receiver<PendingBatch>,
    queue: Queue,
}

impl SessionTask {
    fn new(id: u64, connector: &LeaderConnector, arrivals: mpsc::Receiver<PendingBatch>) -> Self {
        let queue = Queue::new(connector.timing.quorum_wait());
        Self {
            env: connector.env.clone(),
            id,
            replica: connector.replica.clone(),
            liveness: connector.liveness.clone(),
            arrivals,
            queue,
        }
    }

    async fn run(mut self, mut connector: LeaderConnector) -> Result<()> {
        loop {
            let stream = {
                let mut connecting = std::pin::pin!(connector.connect());
                loop {
                    tokio::select! {
                        biased;
                        stream = &mut connecting => break stream,
                        () = self.admit_or_expire() => {}
                    }
                }
            };
            let uncertain_before = self.use_stream(stream, &mut connector.leadership).await?;
            self.queue.unsend(uncertain_before);
        }
    }

    /// Sends requests and takes answers until the stream ends. Returns a sequence number:
    /// unanswered requests below it may have been applied through this stream, and the others have
    /// not.
    async fn use_stream(
        &mut self,
        mut stream: LeaderStream,
        leadership: &mut Leadership,
    ) -> Result<u64> {
        loop {
            let can_send = self.queue.can_send();
            tokio::select! {
                biased;
                answer = stream.answers.next() => match answer {
                    Some(Answer::Replies(cached)) => self.queue.take_replies(&cached, self.env.now()).map_err(Error::stopped)?,
                    Some(Answer::ForgottenBefore(end)) => self.queue.forget_before(end),
                    Some(Answer::Applying(true)) => self.queue.note_progress(Some(self.env.now())),
                    // `Liveness` has the exact time of this leader's last quorum.
                    Some(Answer::Applying(false)) => {}
                    Some(Answer::ClosedUncertainBefore(end)) => return Ok(end),
                    Some(Answer::Welcome(_)) | None => return Ok(u64::MAX),
                },
                Ok(permit) = stream.batches.reserve(), if can_send => {
                    while let Ok(pending) = self.arrivals.try_recv() {
                        self.queue.push(pending);
                    }
                    let log_time = stream.log_time.max(self.replica.progress().time);
                    permit.send(self.queue.next_to_forward(self.id, log_time));
                }
                () = self.admit_or_expire() => {}
                () = leadership.ended(&stream.leader) => return Ok(u64::MAX),
            }
        }
    }

    /// Waits for one event: a batch arrives or ends its pause, and is queued, or the oldest one
    /// times out.
    async fn admit_or_expire(&mut self) {
        let (deadline, pause_end) = (self.queue.oldest_deadline(), self.queue.next_pause_end());
        tokio::select! {
            biased;
            () = self.env.sleep_until(deadline.unwrap_or_else(|| self.env.now())), if deadline.is_some() => {
                self.queue.note_progress(self.liveness.last_quorum());
                if self.queue.oldest_deadline() == deadline {
                    self.queue.give_up_oldest();
                }
            }
            () = self.env.sleep_until(pause_end.unwrap_or_else(|| self.env.now())), if pause_end.is_some() => {
                self.queue.resume(self.env.now());
            }
            Some(pending) = self.arrivals.recv() => self.queue.push(pending),
            else => std::future::pending().await,
        }
    }
}
