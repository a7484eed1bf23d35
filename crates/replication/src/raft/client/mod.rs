//! openraft's network: its calls to the other members, made through a [`Network`].

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use asofkv_proto::internal as pb;
use futures_util::stream::{self, Stream, StreamExt};
use futures_util::{FutureExt, future};
use openraft::base::{BoxFuture, BoxStream};
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse};
use openraft::raft::{StreamAppendResult, VoteRequest, VoteResponse};
use openraft::raft::{TransferLeaderRequest, TransferLeaderResponse};
use openraft::type_config::alias::SnapshotOf;
use openraft::{RaftNetworkFactory, RaftNetworkV2};
use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;

use super::pacer::Pacer;
use crate::environment::Env;
use crate::limits::WINDOW_BYTES;
use crate::network::{Messages, Network, Peer};
use crate::snapshot::SnapshotData;
use crate::types::{Member, NodeId, Types, Vote, entry_bytes};
use crate::wire::Wire;

/// How many appends may await their responses.
const WINDOW_APPENDS: usize = 64;
/// A follower that is connected but does not answer must not hold the log back for ever.
const APPEND_TIMEOUT: Duration = Duration::from_secs(30);

type RaftResult<T> = Result<T, RPCError<Types>>;
type Append = AppendEntriesRequest<Types>;
type Appended<'a> = BoxStream<'a, RaftResult<StreamAppendResult<Types>>>;

/// Creates openraft's connections, and holds the state that they share.
#[derive(Clone)]
pub struct RaftClient {
    env: Env,
    network: Arc<dyn Network>,
    pub pacer: Arc<Pacer>,
    /// The number of snapshots being sent. Their receivers will need the log that follows them.
    pub transfers: Arc<AtomicUsize>,
    /// The highest commit index that any peer has been sent.
    pub announced_commit: Arc<AtomicU64>,
}

impl RaftClient {
    pub fn new(env: Env, network: Arc<dyn Network>, pacer: Pacer) -> Self {
        let (transfers, announced_commit) = Default::default();
        Self { env, network, pacer: Arc::new(pacer), transfers, announced_commit }
    }

    /// Decodes the response to an append, and records what it says about the follower.
    fn receive(
        &self,
        peer: NodeId,
        response: pb::AppendResponse,
    ) -> RaftResult<StreamAppendResult<Types>> {
        if response.has_waiting_clients {
            self.pacer.note_clients_of(peer);
        }
        let result = StreamAppendResult::<Types>::from_wire(response).map_err(unreachable)?;
        if let Ok(Some(stored)) = &result {
            self.pacer.note_stored(peer, stored.index);
        }
        Ok(result)
    }

    /// Encodes an append, and records its commit index before any follower can see it.
    fn announce(&self, request: &Append) -> pb::AppendRequest {
        self.announced_commit.fetch_max(request.leader_commit.map_or(0, |id| id.index), Relaxed);
        request.to_wire()
    }
}

impl RaftNetworkFactory<Types> for RaftClient {
    type Network = Connection;

    async fn new_client(&mut self, node: NodeId, member: &Member) -> Connection {
        Connection {
            client: self.clone(),
            node,
            peer: self.network.peer(node, member),
            for_heartbeats: false,
        }
    }

    async fn new_heartbeat_client(&mut self, node: NodeId, member: &Member) -> Connection {
        Connection { for_heartbeats: true, ..self.new_client(node, member).await }
    }
}

/// openraft's connection to one member.
pub struct Connection {
    client: RaftClient,
    node: NodeId,
    peer: Box<dyn Peer>,
    for_heartbeats: bool,
}

/// Any failure counts as unreachable, which makes openraft back off before it tries again.
fn unreachable(cause: impl ToString) -> Unreachable<Types> {
    Unreachable::from_string(cause)
}

impl Connection {
    async fn request_vote(
        &self,
        rpc: VoteRequest<Types>,
        pre_vote: bool,
    ) -> RaftResult<VoteResponse<Types>> {
        let request = pb::VoteRequest {
            vote: Some(rpc.vote.to_wire()),
            last_log: rpc.last_log_id.to_wire(),
            leadership_transfer: rpc.leadership_transfer,
            pre_vote,
        };
        let response = self.peer.request_vote(request).await;
        let pb::VoteResponse { vote, last_log, granted, .. } = response.map_err(unreachable)?;
        let vote = Vote::from_required(vote).map_err(unreachable)?;
        Ok(VoteResponse::new(vote, Wire::from_wire(last_log).map_err(unreachable)?, granted))
    }

    async fn append_one(&self, request: Append) -> RaftResult<StreamAppendResult<Types>> {
        let response = self.peer.heartbeat(self.client.announce(&request)).await;
        let response = response.map_err(unreachable)?;
        Ok(Wire::from_wire(response).map_err(unreachable)?)
    }

    /// Sends appends without waiting for the responses, up to a window of them.
    ///
    /// The returned stream polls the requests, and tonic does not. openraft holds a lock inside the
    /// request stream, and expects it to be released as soon as it drops the responses.
    async fn pipeline(
        &self,
        requests: impl Stream<Item = Append> + Send + Unpin + 'static,
    ) -> RaftResult<Appended<'static>> {
        // After a failure, openraft backs off before it yields a request. Opening the stream any
        // earlier would call an unreachable follower again and again without a pause.
        let mut requests = requests.fuse();
        let Some(first) = requests.next().await else { return Ok(stream::empty().boxed()) };
        let mut requests = stream::iter([first]).chain(requests);

        let (send, outgoing) = mpsc::channel(WINDOW_APPENDS);
        let responses = self.peer.append(Messages::new(ReceiverStream::new(outgoing))).await;
        let responses = responses.map_err(unreachable)?;

        let (sent, unanswered) = mpsc::channel(WINDOW_APPENDS);
        let (client, peer) = (self.client.clone(), self.node);
        client.pacer.note_new_stream(peer);
        let pump = async move {
            let window = Arc::new(Semaphore::new(WINDOW_BYTES));
            while let Some(mut request) = requests.next().await {
                if request.entries.is_empty() {
                    tokio::select! {
                        biased;
                        // The later request replaces this one, and its response covers both.
                        later = requests.next() => request = later.unwrap_or(request),
                        () = client.pacer.delay_commit_notice(peer) => {}
                    }
                }
                let bytes =
                    request.entries.iter().map(entry_bytes).sum::<usize>().min(WINDOW_BYTES);
                let permit = window.clone().acquire_many_owned(bytes as u32).await.ok()?;
                sent.send(permit).await.ok()?;
                send.send(client.announce(&request)).await.ok()?;
                client.pacer.pause_after_append(peer, bytes).await;
            }
            Some(())
        };
        let state = (unanswered, responses, self.client.clone());
        let results = stream::try_unfold(state, move |mut state| async move {
            let (unanswered, responses, client) = &mut state;
            let Some(_permit) = unanswered.recv().await else { return Ok(None) };
            let response = client.env.timeout(APPEND_TIMEOUT, responses.next()).await;
            let response = response.ok_or_else(|| unreachable("the follower does not answer"))?;
            let response = response.ok_or_else(|| unreachable("the follower ended the stream"))?;
            let result = client.receive(peer, response.map_err(unreachable)?)?;
            Ok(Some((result, state)))
        });
        let pump = pump.into_stream().filter_map(|_| future::ready(None));
        Ok(stream::select(pump, results).boxed())
    }

    async fn send_snapshot(
        &self,
        vote: Vote,
        data: SnapshotData,
    ) -> Result<Vote, Unreachable<Types>> {
        let SnapshotData::Outgoing { applied_state, chunks } = data else {
            return Err(unreachable("the snapshot has no data to send"));
        };
        let header =
            pb::SnapshotChunk { vote: Some(vote.to_wire()), applied_state, ..Default::default() };
        let chunks = ReceiverStream::new(chunks)
            .map(|data| pb::SnapshotChunk { data, ..Default::default() });
        let stream = stream::iter([header]).chain(chunks);
        let response = self.peer.install_snapshot(Messages::new(stream)).await;
        Vote::from_required(response.map_err(unreachable)?.vote).map_err(unreachable)
    }
}

impl RaftNetworkV2<Types> for Connection {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        rpc: Append,
        _: RPCOption,
    ) -> RaftResult<AppendEntriesResponse<Types>> {
        self.append_one(rpc).await.map(Into::into)
    }

    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        _: RPCOption,
    ) -> BoxFuture<'s, RaftResult<Appended<'s>>>
    where
        S: Stream<Item = Append> + Send + Unpin + 'static,
    {
        let connection = &*self;
        Box::pin(async move {
            if connection.for_heartbeats {
                Ok(input.then(|request| connection.append_one(request)).boxed())
            } else {
                connection.pipeline(input).await.map(|results| results as Appended<'s>)
            }
        })
    }

    async fn vote(
        &mut self,
        rpc: VoteRequest<Types>,
        _: RPCOption,
    ) -> RaftResult<VoteResponse<Types>> {
        self.request_vote(rpc, false).await
    }

    async fn pre_vote(
        &mut self,
        rpc: VoteRequest<Types>,
        _: RPCOption,
    ) -> RaftResult<VoteResponse<Types>> {
        self.request_vote(rpc, true).await
    }

    async fn transfer_leader(
        &mut self,
        rpc: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> RaftResult<TransferLeaderResponse<Types>> {
        let request = pb::TransferLeaderRequest {
            vote: Some(rpc.from_leader().to_wire()),
            to: *rpc.to_node_id(),
            last_log: rpc.last_log_id().map(Wire::to_wire),
        };
        self.peer.transfer_leader(request).await.map_err(unreachable)?;
        Ok(Ok(()))
    }

    /// Sends a snapshot. There is no timeout, because the connection's keep-alive detects a dead
    /// receiver.
    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, SnapshotData>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        self.client.transfers.fetch_add(1, Relaxed);
        let result = tokio::select! {
            biased;
            sent = self.send_snapshot(vote, snapshot.snapshot) => {
                sent.map(SnapshotResponse::new).map_err(Into::into)
            }
            closed = cancel => Err(closed.into()),
        };
        self.client.transfers.fetch_sub(1, Relaxed);
        result
    }
}

#[cfg(test)]
mod tests;
