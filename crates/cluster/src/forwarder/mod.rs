//! This node's side of a write: numbers the requests, gets them to the leader, and sends them
//! again across elections until they are answered or out of time.
//!
//! A node is one session, so the leader can tell a retry from a new request by its number. An SDK
//! is one too, and keeps its own numbers, so that it can retry through another node.

mod client_session;
mod dialer;
mod queue;

use std::sync::Arc;

use asofkv_commands::{Refusal, Reply, Request};
use asofkv_store::Timestamp;
use futures_util::StreamExt;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

pub use self::client_session::{ClientSession, Numbering};
pub use self::dialer::Dialer;
use self::dialer::Link;
use self::queue::{Queue, Waiting};
use crate::alarm::Alarm;
use crate::data_dir::random_id;
use crate::error::{Error, Result};
use crate::leadership::Leadership;
use crate::liveness::Liveness;
use crate::proposer::Answer;
use crate::replica::Replica;

/// Beyond this, each caller waits with its one order.
const QUEUED_ORDERS: usize = 1024;

/// What became of a request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Written {
    Applied(Timestamp, Reply),
    NotApplied,
    Uncertain,
}

impl Written {
    pub fn is_applied(&self) -> bool {
        matches!(self, Self::Applied(..))
    }

    pub fn into_reply(self) -> Reply {
        Reply::Error(Refusal::fixed(match self {
            Self::Applied(_, reply) => return reply,
            Self::NotApplied => "CLUSTERDOWN no quorum could be reached; the write was not applied",
            Self::Uncertain => {
                "UNCERTAIN no quorum confirmed the write in time; it may or may not be applied"
            }
        }))
    }
}

#[derive(Clone)]
pub struct Forwarder(mpsc::Sender<Waiting>);

impl Forwarder {
    pub fn start(dialer: Dialer, alarm: &Alarm) -> Self {
        let (send, arrivals) = mpsc::channel(QUEUED_ORDERS);
        let session = Session::new(random_id(), &dialer, arrivals);
        alarm.spawn("forwarder", session.run(dialer));
        Self(send)
    }

    /// Has the requests evaluated in order, and returns a result for each.
    pub async fn write(&self, requests: Vec<Request>) -> Vec<Written> {
        let count = requests.len();
        let (waiting, results) = Waiting::new(requests);
        if self.0.send(waiting).await.is_err() {
            return vec![Written::NotApplied; count];
        }
        results.await.unwrap_or_else(|_| vec![Written::Uncertain; count])
    }
}

struct Session {
    id: u64,
    replica: Arc<Replica>,
    liveness: Arc<Liveness>,
    arrivals: mpsc::Receiver<Waiting>,
    queue: Queue,
}

impl Session {
    fn new(id: u64, dialer: &Dialer, arrivals: mpsc::Receiver<Waiting>) -> Self {
        let queue = Queue::new(dialer.timing.quorum_wait());
        Self {
            id,
            replica: dialer.replica.clone(),
            liveness: dialer.liveness.clone(),
            arrivals,
            queue,
        }
    }

    async fn run(mut self, mut dialer: Dialer) -> Result<()> {
        loop {
            let link = {
                let mut link = std::pin::pin!(dialer.link());
                loop {
                    tokio::select! {
                        link = &mut link => break link,
                        () = self.admit_or_expire() => {}
                    }
                }
            };
            let uncertain_before = self.use_link(link, &mut dialer.leadership).await?;
            self.queue.unsend(uncertain_before);
        }
    }

    /// Returns which of the requests that the link leaves unanswered may have been applied.
    async fn use_link(&mut self, mut link: Link, leadership: &mut Leadership) -> Result<u64> {
        loop {
            let can_send = self.queue.can_send();
            tokio::select! {
                biased;
                answer = link.answers.next() => match answer {
                    Some(Answer::Receipt(receipt)) => self.queue.take_receipt(&receipt).map_err(Error::stopped)?,
                    Some(Answer::ForgottenBefore(end)) => self.queue.forget_before(end),
                    Some(Answer::Applying(_)) => self.queue.note_progress(Some(Instant::now())),
                    Some(Answer::ClosedUncertainBefore(end)) => return Ok(end),
                    Some(Answer::Welcome(_)) | None => return Ok(u64::MAX),
                },
                Ok(room) = link.parcels.reserve(), if can_send => {
                    while let Ok(waiting) = self.arrivals.try_recv() {
                        self.queue.push(waiting);
                    }
                    let log_time = link.log_time.max(self.replica.progress().time);
                    room.send(self.queue.next_parcel(self.id, log_time));
                }
                () = self.admit_or_expire() => {}
                () = leadership.ended(&link.leader) => return Ok(u64::MAX),
            }
        }
    }

    async fn admit_or_expire(&mut self) {
        let deadline = self.queue.oldest_deadline();
        tokio::select! {
            biased;
            () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {
                self.queue.note_progress(self.liveness.last_quorum());
                if self.queue.oldest_deadline() == deadline {
                    self.queue.give_up_oldest();
                }
            }
            Some(waiting) = self.arrivals.recv() => self.queue.push(waiting),
            else => std::future::pending().await,
        }
    }
}
