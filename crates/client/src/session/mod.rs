//! The client's session: a background task that keeps one stream open to the leader and multiplexes
//! calls over it.
//!
//! When the stream fails, the task finds the next leader and resends the unanswered calls. The
//! cluster recognizes a resent write by its session id and sequence number, and applies it once.

mod calls;

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use asofkv_proto::api as pb;
use asofkv_proto::api::call::Request;
use asofkv_proto::api::reply::Response;
use asofkv_proto::api::reply_batch::Heartbeat;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use self::calls::{Call, Calls, items, writes};
use crate::endpoints::{Endpoints, Node, RETRY_PAUSE};
use crate::{Error, Result};

const QUEUED_CALLS: usize = 1024;
/// How much longer to wait for the leader to answer, once another node has.
const LEADER_WAIT: Duration = Duration::from_millis(200);
const GREETING_TIMEOUT: Duration = Duration::from_secs(3);
/// The size limit for one call. It leaves space in the message for the other calls of its batch.
const CALL_BYTES: usize = pb::MESSAGE_BYTES - (2 << 20);
const CALL_ITEMS: usize = pb::MESSAGE_ITEMS / 5 * 2;

/// The most recent connection error. It is quoted in the error of a call that times out.
type Obstacle = Arc<Mutex<Option<Error>>>;

/// A handle for submitting calls to the session's task. The task ends when the last clone is
/// dropped.
#[derive(Clone)]
pub struct Session {
    calls: mpsc::Sender<Call>,
    obstacle: Obstacle,
}

impl Session {
    pub fn start(endpoints: Arc<Endpoints>) -> Self {
        let ((calls, arrivals), obstacle) = (mpsc::channel(QUEUED_CALLS), Obstacle::default());
        let id = rand::random_range(1..=u64::MAX);
        tokio::spawn(
            Task { id, arrivals, calls: Calls::default(), obstacle: obstacle.clone() }
                .run(endpoints),
        );
        Self { calls, obstacle }
    }

    pub async fn call(&self, request: Request, patience: Duration) -> Result<Response> {
        if request.encoded_len() > CALL_BYTES || items(&request) > CALL_ITEMS {
            return Err(Error::Invalid(
                "ERR a request is limited to 64 MiB and 200,000 steps".to_owned(),
            ));
        }
        let (is_write, (call, fate, answer)) = (writes(&request), Call::new(request));
        let answered = async { self.calls.send(call).await.ok().and(answer.await.ok()) };
        if let Ok(Some(result)) = timeout(patience, answered).await {
            return result;
        }
        let obstacle = self.obstacle.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let cause = match obstacle {
            Some(cause) => format!(" ({cause})"),
            None => " (the client's own timeout ended; no node has reported an outage)".to_owned(),
        };
        Err(if fate.abandon() && is_write {
            Error::Uncertain(format!(
                "UNCERTAIN no answer within {patience:?}; the write may or may not be applied{cause}"
            ))
        } else {
            Error::Unavailable(format!(
                "CLUSTERDOWN no answer within {patience:?}; nothing was applied{cause}"
            ))
        })
    }
}

struct Task {
    id: u64,
    arrivals: mpsc::Receiver<Call>,
    calls: Calls,
    obstacle: Obstacle,
}

struct Link<'a> {
    node: &'a Node,
    batches: mpsc::Sender<pb::CallBatch>,
    replies: Streaming<pb::ReplyBatch>,
    greeting: Heartbeat,
}

impl Task {
    async fn run(mut self, endpoints: Arc<Endpoints>) {
        let mut failed = None;
        loop {
            self.calls.forget_abandoned();
            if self.calls.is_empty() {
                let Some(call) = self.arrivals.recv().await else { return };
                self.calls.add(call);
            }
            let ending = match best_link(&endpoints, failed.take()).await {
                Ok(link) => {
                    let node = link.node;
                    self.use_link(link).await.inspect_err(|_| failed = Some(node))
                }
                Err(error) => Err(error),
            };
            if let Err(refusal @ (Error::Denied(_) | Error::OtherCluster(_))) = &ending {
                self.calls.refuse_all(refusal);
            } else if let Err(error) = ending {
                self.note(Some(error));
                sleep(RETRY_PAUSE).await;
            }
            self.calls.unsend();
        }
    }

    fn note(&self, obstacle: Option<Error>) {
        *self.obstacle.lock().unwrap_or_else(PoisonError::into_inner) = obstacle;
    }

    /// Exchanges calls and replies over one stream until it fails. Returns `Ok` when the leader has
    /// changed or the client has been dropped.
    async fn use_link(&mut self, mut link: Link<'_>) -> Result<()> {
        let mut log_time = link.greeting.log_time;
        loop {
            tokio::select! {
                biased;
                batch = link.replies.message() => {
                    let batch = batch.map_err(|status| link.node.error(&status))?;
                    let batch = batch.ok_or_else(|| link.node.failed("it ended the stream"))?;
                    let retry = batch.replies.into_iter().filter_map(|reply| self.calls.answer(reply));
                    retry.fold(None, |first, error| first.or(Some(error))).map_or(Ok(()), Err)?;
                    if let Some(heartbeat) = batch.heartbeat {
                        if heartbeat.leader != link.greeting.leader {
                            return Ok(());
                        }
                        log_time = heartbeat.log_time;
                        self.calls.forget_abandoned();
                        self.note(heartbeat.leader.is_empty().then(|| link.node.failed("it knows of no leader")));
                    }
                }
                Ok(room) = link.batches.reserve(), if self.calls.has_unsent() => {
                    while self.calls.has_room() && let Ok(call) = self.arrivals.try_recv() {
                        self.calls.add(call);
                    }
                    room.send(self.calls.next_batch(self.id, log_time));
                }
                call = self.arrivals.recv(), if self.calls.has_room() => match call {
                    Some(call) => self.calls.add(call),
                    None => return Ok(()),
                },
            }
        }
    }
}

/// Opens a stream to every node and keeps the best: the leader, or else a node that knows the
/// leader, or else any node. The node that has just `failed` ranks last, because a leader that is
/// partitioned from its peers may still believe that it leads.
async fn best_link<'a>(endpoints: &'a Endpoints, failed: Option<&Node>) -> Result<Link<'a>> {
    const LEADER: u8 = 3;
    let rank = |link: &Link<'_>| match &link.greeting {
        _ if failed.is_some_and(|failed| std::ptr::eq(failed, link.node)) => 0,
        greeting if greeting.is_leader => LEADER,
        greeting => 1 + u8::from(!greeting.leader.is_empty()),
    };
    let mut links: FuturesUnordered<_> =
        endpoints.nodes.iter().map(|node| open(endpoints, node)).collect();
    let mut best: Result<Link<'_>> = Err(Error::Unavailable("no node answers".to_owned()));
    let mut deadline = Instant::now() + GREETING_TIMEOUT;
    while let Ok(Some(link)) = timeout_at(deadline, links.next()).await {
        best = match (best, link) {
            (_, Ok(link)) if rank(&link) == LEADER => return Ok(link),
            (Ok(best), Ok(link)) if rank(&link) > rank(&best) => Ok(link),
            (Ok(best), _) => Ok(best),
            (Err(refusal @ (Error::Denied(_) | Error::OtherCluster(_))), Err(_)) => Err(refusal),
            (Err(_), link) => link.inspect(|_| deadline = Instant::now() + LEADER_WAIT),
        };
    }
    best
}

async fn open<'a>(endpoints: &Endpoints, node: &'a Node) -> Result<Link<'a>> {
    let (batches, outgoing) = mpsc::channel(2);
    let (mut client, outgoing) = (node.client(), ReceiverStream::new(outgoing));
    let mut replies = endpoints.open_stream(node, outgoing, |it| client.session(it)).await?;
    let first = replies.message().await.map_err(|status| node.error(&status))?;
    let greeting = first
        .and_then(|batch| batch.heartbeat)
        .ok_or_else(|| node.failed("it sent no greeting"))?;
    Ok(Link { node, batches, replies, greeting })
}
