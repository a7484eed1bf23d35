//! The `Session` call: a stream on which an SDK sends batches of calls.
//!
//! The reads of a batch share one ReadIndex round. Its writes go to the leader together, under
//! sequence numbers that the client chose. So the client can retry a write through another node,
//! and the write is still applied only once.

use std::sync::Arc;
use std::time::{Duration, Instant};

use asofkv_cluster::{ClientSession, Consistency, Node, Numbering};
use asofkv_commands::{Author, CursorTag, Refusal, Reply, Request};
use asofkv_store::Timestamp;
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::task::JoinSet;
use tonic::{Status, Streaming};

use crate::Gateway;
use crate::api::{self, Call, Response, pb};
use crate::server::telemetry::{Trace, record_latencies};

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);
/// The stream is not read while this many bytes of calls are unanswered.
const WINDOW_BYTES: usize = 16 << 20;
/// Each batch counts as at least this many bytes, which also bounds the number of batches.
const MIN_BATCH_BYTES: usize = 64 << 10;
const REPLY_BATCH_BYTES: usize = 256 << 10;
/// How many batches of reads may run at once. Each may hold a large reply that the client has not
/// yet received.
const READ_BATCHES: usize = 8;
/// A client that receives no reply for this long is disconnected.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

type Sender = mpsc::Sender<Result<pb::ReplyBatch, Status>>;

/// Calls that run together, and what is needed to answer each.
#[derive(Default)]
struct Group {
    calls: Vec<OpenCall>,
    requests: Vec<Request>,
}

/// A call that has not been answered yet.
struct OpenCall {
    id: u64,
    call: Call,
    trace: Trace,
}

struct CallStream {
    gateway: Arc<Gateway>,
    author: Arc<Author>,
    replies: Sender,
    /// The client's id for its exactly-once session, and that session. It is opened at the first
    /// write.
    session: Option<(u64, ClientSession)>,
    /// The lowest sequence number that the next write may have.
    next_sequence: u64,
    read_limit: Arc<Semaphore>,
    tasks: JoinSet<()>,
}

pub fn start(
    gateway: Arc<Gateway>,
    author: Arc<Author>,
    batches: Streaming<pb::CallBatch>,
    permit: OwnedSemaphorePermit,
) -> mpsc::Receiver<Result<pb::ReplyBatch, Status>> {
    let (replies, outgoing) = mpsc::channel(4);
    let tasks = JoinSet::new();
    let stream = CallStream {
        gateway: gateway.clone(),
        author,
        replies: replies.clone(),
        session: None,
        next_sequence: 1,
        read_limit: Semaphore::new(READ_BATCHES).into(),
        tasks,
    };
    tokio::spawn(async move {
        tokio::select! {
            biased;
            () = send_heartbeats(&gateway.node, &replies) => {}
            served = stream.serve(batches) => {
                if let Err(status) = served {
                    let _ = replies.send(Err(status)).await;
                }
            }
        }
        drop(permit);
    });
    outgoing
}

/// Sends heartbeats until the client disconnects or stalls.
async fn send_heartbeats(node: &Node, replies: &Sender) {
    while let Ok(Ok(reserved)) = tokio::time::timeout(STALL_TIMEOUT, replies.reserve()).await {
        let (log_time, leader) = (node.log_time().0, node.leader().unwrap_or_default());
        let heartbeat =
            pb::reply_batch::Heartbeat { log_time, is_leader: leader == node.name(), leader };
        reserved.send(Ok(pb::ReplyBatch { heartbeat: Some(heartbeat), replies: Vec::new() }));
        tokio::time::sleep(HEARTBEAT_INTERVAL).await;
    }
}

impl CallStream {
    async fn serve(mut self, mut batches: Streaming<pb::CallBatch>) -> Result<(), Status> {
        let window = Arc::new(Semaphore::new(WINDOW_BYTES));
        let draining = self.gateway.draining.child_token();
        while let Some(batch) =
            draining.run_until_cancelled(batches.message()).await.transpose()?.flatten()
        {
            let bytes = batch.encoded_len().clamp(MIN_BATCH_BYTES, WINDOW_BYTES);
            let reserved = window.clone().acquire_many_owned(bytes as u32).await;
            self.run(batch, Arc::new(reserved.ok())).await?;
            while self.tasks.try_join_next().is_some() {}
        }
        self.tasks.join_all().await;
        Ok(())
    }

    /// `reserved` is the batch's share of the window. It is held until every call of the batch is
    /// answered.
    async fn run(
        &mut self,
        batch: pb::CallBatch,
        reserved: Arc<impl Send + Sync + 'static>,
    ) -> Result<(), Status> {
        let arrival = Instant::now();
        let (mut refused, mut writes) = (self.outbox(arrival), Vec::<(Numbering, Group)>::new());
        let mut reads =
            [Consistency::Linearizable, Consistency::Local].map(|kind| (kind, Group::default()));
        for pb::Call { id, sequence, since, request } in batch.calls {
            let (call, mut request, consistency) = match self.plan(request).await {
                Ok(planned) => planned,
                Err(refusal) => {
                    refused.add(id, Err(refusal)).await;
                    continue;
                }
            };
            let trace =
                self.gateway.sampler.sample(("grpc", api::name(&call)), &mut request, arrival);
            let group = if request.writes() {
                self.group_for_write(
                    &mut writes,
                    Numbering {
                        first_sequence: sequence,
                        acknowledged: batch.acknowledged,
                        since: if since == 0 { Timestamp::NEVER } else { Timestamp(since) },
                    },
                )?
            } else {
                &mut reads[usize::from(consistency == Consistency::Local)].1
            };
            group.calls.push(OpenCall { id, call, trace });
            group.requests.push(request);
        }
        refused.flush().await;

        for (numbering, Group { calls, requests }) in writes {
            let written = self.session(batch.session)?.submit(numbering, requests).await;
            let (mut outbox, reserved) = (self.outbox(arrival), reserved.clone());
            self.tasks.spawn(async move {
                for (call, reply) in calls.into_iter().zip(written.await) {
                    outbox.answer(call, reply).await;
                }
                outbox.flush().await;
                drop(reserved);
            });
        }
        for (consistency, Group { calls, requests }) in
            reads.into_iter().filter(|(_, group)| !group.calls.is_empty())
        {
            let (node, mut outbox, reserved) =
                (self.gateway.node.clone(), self.outbox(arrival), reserved.clone());
            let limit = self.read_limit.clone();
            self.tasks.spawn(async move {
                let _permit = limit.acquire().await;
                let mut pipeline = node.run(requests, consistency, None).await;
                for call in calls {
                    outbox.answer(call, pipeline.next().await).await;
                }
                outbox.flush().await;
                drop(reserved);
            });
        }
        Ok(())
    }

    async fn plan(&self, call: Option<Call>) -> Result<(Call, Request, Consistency), Refusal> {
        let call =
            call.ok_or(Refusal::fixed("ERR a call has no request that this release knows"))?;
        let (request, consistency) =
            api::plan(&call, &self.author, self.gateway.node.cursor_tag())?;
        if request.writes() {
            self.gateway.node.check_write(&request).await?;
        }
        Ok((call, request, consistency))
    }

    fn outbox(&self, arrival: Instant) -> Outbox {
        let (to, cursor_tag) = (self.replies.clone(), self.gateway.node.cursor_tag());
        Outbox { to, cursor_tag, arrival, names: Vec::new(), replies: Vec::new(), bytes: 0 }
    }

    /// Returns the group for a write. It joins the previous write's group if their sequence numbers
    /// are consecutive.
    fn group_for_write<'a>(
        &mut self,
        writes: &'a mut Vec<(Numbering, Group)>,
        own: Numbering,
    ) -> Result<&'a mut Group, Status> {
        if !(self.next_sequence..u64::MAX / 2).contains(&own.first_sequence) {
            return Err(Status::invalid_argument(
                "ERR the writes of a stream must have rising numbers, from 1",
            ));
        }
        if writes.is_empty() || own.first_sequence > self.next_sequence {
            writes.push((own, Group::default()));
        }
        self.next_sequence = own.first_sequence + 1;
        let last = writes.len() - 1;
        let (numbering, group) = &mut writes[last];
        numbering.since = numbering.since.min(own.since);
        Ok(group)
    }

    fn session(&mut self, id: u64) -> Result<&ClientSession, Status> {
        let open = || (id, self.gateway.node.client_session(own_id(id, &self.author)));
        match self.session.get_or_insert_with(open) {
            (first, session) if *first == id && id != 0 => Ok(session),
            _ => Err(Status::invalid_argument("ERR a stream has one session, whose id is not 0")),
        }
    }
}

/// Mixes the user's name into the session id that the client chose. Otherwise a client could pick
/// the id of another user or of a node, and read their cached replies.
fn own_id(chosen: u64, author: &Author) -> u64 {
    let mut id = [0; 8];
    blake3::Hasher::new()
        .update(&chosen.to_be_bytes())
        .update(&author.user)
        .finalize_xof()
        .fill(&mut id);
    u64::from_be_bytes(id)
}

/// Gathers replies into batches.
struct Outbox {
    to: Sender,
    cursor_tag: CursorTag,
    arrival: Instant,
    names: Vec<&'static str>,
    replies: Vec<pb::Reply>,
    bytes: usize,
}

impl Outbox {
    async fn answer(&mut self, OpenCall { id, call, trace }: OpenCall, reply: Reply) {
        trace.end(&reply);
        self.names.push(api::name(&call));
        self.add(id, api::respond(&call, reply, self.cursor_tag)).await;
    }

    async fn add(&mut self, id: u64, response: Result<Response, Refusal>) {
        let error = |refusal| pb::reply::Error {
            code: api::statuses(&refusal).0.into(),
            message: refusal.text.into(),
        };
        let reply = pb::Reply {
            id,
            response: Some(response.unwrap_or_else(|refusal| Response::Error(error(refusal)))),
        };
        self.bytes += reply.encoded_len();
        self.replies.push(reply);
        if self.bytes >= REPLY_BATCH_BYTES {
            self.flush().await;
        }
    }

    async fn flush(&mut self) {
        self.bytes = 0;
        record_latencies("grpc", &std::mem::take(&mut self.names), self.arrival);
        if !self.replies.is_empty() {
            let replies = std::mem::take(&mut self.replies);
            let _ = self.to.send(Ok(pb::ReplyBatch { heartbeat: None, replies })).await;
        }
    }
}
