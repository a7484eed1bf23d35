//! The client's session: a background task that keeps one stream open to the leader and multiplexes
//! calls over it.
//!
//! When the stream fails, the task finds the next leader and resends the unanswered calls. The
//! cluster recognizes a resent write by its session id and sequence number, and applies it once.

mod calls;

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use asofkv_proto::current as pb;
use asofkv_proto::current::call::Request;
use asofkv_proto::current::reply::Response;
use asofkv_proto::current::reply_batch::Heartbeat;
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
const FIRST_HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(3);
/// The size limit for one call. It leaves space in the message for the other calls of its batch.
const CALL_BYTES: usize = pb::MESSAGE_BYTES - (2 << 20);
const CALL_ITEMS: usize = pb::MESSAGE_ITEMS / 5 * 2;

/// The most recent connection error. It is quoted in the error of a call that times out.
type LastError = Arc<Mutex<Option<Error>>>;

/// A handle for submitting calls to the session's task. The task ends when the last clone is
/// dropped.
#[derive(Clone)]
pub struct SessionHandle {
    calls: mpsc::Sender<Call>,
    last_error: LastError,
}

impl SessionHandle {
    pub fn start(endpoints: Arc<Endpoints>) -> Self {
        let ((calls, incoming), last_error) = (mpsc::channel(QUEUED_CALLS), LastError::default());
        let id = rand::random_range(1..=u64::MAX);
        tokio::spawn(
            Task { id, incoming, calls: Calls::default(), last_error: last_error.clone() }
                .run(endpoints),
        );
        Self { calls, last_error }
    }

    pub async fn call(&self, request: Request, call_timeout: Duration) -> Result<Response> {
        if request.encoded_len() > CALL_BYTES || items(&request) > CALL_ITEMS {
            return Err(Error::Invalid(
                "ERR a request is limited to 64 MiB and 200,000 steps".to_owned(),
            ));
        }
        let (is_write, (call, delivery, answer)) = (writes(&request), Call::new(request));
        let answered = async { self.calls.send(call).await.ok().and(answer.await.ok()) };
        if let Ok(Some(result)) = timeout(call_timeout, answered).await {
            return result;
        }
        let last_error = self.last_error.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let cause = match last_error {
            Some(cause) => format!(" ({cause})"),
            None => " (the client's own timeout ended; no node has reported an outage)".to_owned(),
        };
        Err(if delivery.abandon() && is_write {
            Error::Uncertain(format!(
                "UNCERTAIN no answer within {call_timeout:?}; the write may or may not be applied{cause}"
            ))
        } else {
            Error::Unavailable(format!(
                "CLUSTERDOWN no answer within {call_timeout:?}; nothing was applied{cause}"
            ))
        })
    }
}

struct Task {
    id: u64,
    incoming: mpsc::Receiver<Call>,
    calls: Calls,
    last_error: LastError,
}

struct Link<'a> {
    node: &'a Node,
    batches: mpsc::Sender<pb::CallBatch>,
    replies: Streaming<pb::ReplyBatch>,
    first_heartbeat: Heartbeat,
}

impl Task {
    async fn run(mut self, endpoints: Arc<Endpoints>) {
        let mut failed = None;
        loop {
            self.calls.forget_abandoned();
            if self.calls.is_empty() {
                let Some(call) = self.incoming.recv().await else { return };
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
                self.calls.fail_all(refusal);
            } else if let Err(error) = ending {
                self.set_last_error(Some(error));
                sleep(RETRY_PAUSE).await;
            }
            self.calls.requeue_all();
        }
    }

    fn set_last_error(&self, error: Option<Error>) {
        *self.last_error.lock().unwrap_or_else(PoisonError::into_inner) = error;
    }

    /// Exchanges calls and replies over one stream until it fails. Returns `Ok` when the leader has
    /// changed or the client has been dropped.
    async fn use_link(&mut self, mut link: Link<'_>) -> Result<()> {
        let mut log_time = link.first_heartbeat.log_time;
        loop {
            tokio::select! {
                biased;
                batch = link.replies.message() => {
                    let batch = batch.map_err(|status| link.node.error(&status))?;
                    let batch = batch.ok_or_else(|| link.node.failed("it ended the stream"))?;
                    let retry = batch.replies.into_iter().filter_map(|reply| self.calls.answer(reply));
                    retry.fold(None, |first, error| first.or(Some(error))).map_or(Ok(()), Err)?;
                    if let Some(heartbeat) = batch.heartbeat {
                        if heartbeat.leader != link.first_heartbeat.leader {
                            return Ok(());
                        }
                        log_time = heartbeat.log_time;
                        self.calls.forget_abandoned();
                        let no_leader = || link.node.failed("it knows of no leader");
                        self.set_last_error(heartbeat.leader.is_empty().then(no_leader));
                    }
                }
                Ok(permit) = link.batches.reserve(), if self.calls.has_unsent() => {
                    while self.calls.has_capacity() && let Ok(call) = self.incoming.try_recv() {
                        self.calls.add(call);
                    }
                    permit.send(self.calls.next_batch(self.id, log_time));
                }
                call = self.incoming.recv(), if self.calls.has_capacity() => match call {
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
    let rank = |link: &Link<'_>| match &link.first_heartbeat {
        _ if failed.is_some_and(|failed| std::ptr::eq(failed, link.node)) => 0,
        first_heartbeat if first_heartbeat.is_leader => LEADER,
        first_heartbeat => 1 + u8::from(!first_heartbeat.leader.is_empty()),
    };
    let mut links: FuturesUnordered<_> =
        endpoints.nodes.iter().map(|node| open(endpoints, node)).collect();
    let mut best: Result<Link<'_>> = Err(Error::Unavailable("no node answers".to_owned()));
    let mut deadline = Instant::now() + FIRST_HEARTBEAT_TIMEOUT;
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
    let first_heartbeat = first
        .and_then(|batch| batch.heartbeat)
        .ok_or_else(|| node.failed("it sent no heartbeat"))?;
    Ok(Link { node, batches, replies, first_heartbeat })
}
