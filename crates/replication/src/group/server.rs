//! Answers the calls that other members make to this one.

use std::future::ready;
use std::sync::Arc;

use asofkv_proto::internal as pb;
use async_trait::async_trait;
use futures_util::StreamExt;
use openraft::Snapshot;
use openraft::raft::{
    AppendEntriesRequest, StreamAppendResult, TransferLeaderRequest, VoteRequest,
};

use crate::apply::{AppliedState, Replica};
use crate::error::Error;
use crate::network::{Messages, Peer, Responses, RpcError, RpcResult};
use crate::proposer::{Answer, Intake};
use crate::raft::{Pacer, Raft};
use crate::read_index::ReadIndex;
use crate::sessions::ForwardedBatch;
use crate::snapshot::{self, SnapshotData};
use crate::supervisor::Supervisor;
use crate::types::{NodeId, SeededRuntime, Types, Vote};
use crate::wire::Wire;

/// Handles the calls of one other member, `caller`.
pub struct Server {
    pub caller: NodeId,
    pub raft: Raft,
    pub pacer: Arc<Pacer>,
    pub replica: Arc<Replica>,
    pub intake: Arc<Intake>,
    pub read_index: Arc<ReadIndex>,
    pub supervisor: Supervisor,
}

#[async_trait]
impl Peer for Server {
    async fn request_vote(&self, request: pb::VoteRequest) -> RpcResult<pb::VoteResponse> {
        let pb::VoteRequest { vote, last_log, leadership_transfer, pre_vote } = request;
        let vote = Vote::from_required(vote).map_err(RpcError::new)?;
        let last_log_id = Wire::from_wire(last_log).map_err(RpcError::new)?;
        let request = VoteRequest { vote, last_log_id, leadership_transfer };
        let response = if pre_vote {
            self.raft.pre_vote(request).await
        } else {
            self.raft.vote(request).await
        };
        let response = response.map_err(RpcError::new)?;
        Ok(pb::VoteResponse {
            vote: Some(response.vote.to_wire()),
            last_log: response.last_log_id.to_wire(),
            granted: response.vote_granted,
            position: None,
        })
    }

    async fn heartbeat(&self, request: pb::AppendRequest) -> RpcResult<pb::AppendResponse> {
        let request = AppendEntriesRequest::from_wire(request).map_err(RpcError::new)?;
        let previous = request.prev_log_id;
        let last = request.entries.last().map(|entry| entry.log_id).or(previous);
        let response = self.raft.append_entries(request).await.map_err(RpcError::new)?;
        // A heartbeat names only an entry that this node has acknowledged, so a conflict means that
        // its log has been rolled back. This works even if the leader runs release 0.1.0.
        if response.is_conflict() {
            self.supervisor.report(&Error::rolled_back());
            return Err(RpcError::new("this node has lost entries that it had acknowledged"));
        }
        Ok(response.into_stream_result(previous, last).to_wire())
    }

    async fn append(
        &self,
        requests: Messages<pb::AppendRequest>,
    ) -> RpcResult<Responses<pb::AppendResponse>> {
        let supervisor = self.supervisor.clone();
        let requests = requests.scan((), move |(), request| {
            let request = AppendEntriesRequest::<Types>::from_wire(request);
            ready(request.map_err(|error| refuse_data(&supervisor, error)).ok())
        });
        let results = async { self.raft.stream_append(requests) };
        let results = SeededRuntime::scope(self.replica.env().random(), results).await;
        let replica = self.replica.clone();
        Ok(Messages::new(results.map(move |result| {
            let result: StreamAppendResult<Types> = result.map_err(RpcError::new)?;
            let has_waiting_clients = replica.has_waiting_clients();
            Ok(pb::AppendResponse { has_waiting_clients, ..result.to_wire() })
        })))
    }

    async fn install_snapshot(
        &self,
        mut chunks: Messages<pb::SnapshotChunk>,
    ) -> RpcResult<pb::SnapshotResponse> {
        let Self { raft, replica, supervisor, .. } = self;
        let header = chunks.next().await.unwrap_or_default();
        let vote = Vote::from_required(header.vote).map_err(RpcError::new)?;
        let state = AppliedState::decode(&header.applied_state);
        let state = state.map_err(|error| refuse_data(supervisor, error))?;
        replica.config().dir.require(state.settings.features).map_err(RpcError::new)?;
        let meta = state.snapshot_meta();

        let index = meta.last_log_id.map_or(0, |id| id.index);
        tracing::info!("receiving a snapshot through log index {index}");
        let incoming = snapshot::receive(replica, chunks.map(|chunk| chunk.data), supervisor).await;
        let snapshot = SnapshotData::Incoming(incoming.map_err(RpcError::new)?);
        let response = raft.install_full_snapshot(vote, Snapshot { meta, snapshot }).await;
        Ok(pb::SnapshotResponse { vote: Some(response.map_err(RpcError::new)?.vote.to_wire()) })
    }

    async fn transfer_leader(&self, request: pb::TransferLeaderRequest) -> RpcResult<()> {
        let vote = Vote::from_required(request.vote).map_err(RpcError::new)?;
        let last_log = Wire::from_wire(request.last_log).map_err(RpcError::new)?;
        let request = TransferLeaderRequest::new(vote, request.to, last_log);
        let response = self.raft.handle_transfer_leader(request).await;
        response.map_err(RpcError::new)?.map_err(RpcError::new)
    }

    async fn forward(
        &self,
        batches: Messages<pb::ForwardedBatch>,
    ) -> RpcResult<Responses<pb::Answer>> {
        let (pacer, caller) = (self.pacer.clone(), self.caller);
        let batches =
            batches.map(ForwardedBatch::from).inspect(move |_| pacer.note_clients_of(caller));
        let answers = self.intake.connect(batches);
        let answers = answers.ok_or_else(|| RpcError::new("this node does not lead"))?;
        let pacer = self.pacer.clone();
        Ok(Messages::new(answers.map(move |answer| {
            // A client may read right after its write, and then waits for the commit index.
            if let Answer::Replies(_) = answer {
                pacer.note_clients_of(caller);
            }
            Ok(pb::Answer { answer: Some(answer) })
        })))
    }

    async fn read_index(
        &self,
        requests: Messages<pb::ReadIndexRequest>,
    ) -> RpcResult<Responses<pb::ReadIndexResponse>> {
        let (read_index, caller) = (self.read_index.clone(), self.caller);
        Ok(Messages::new(requests.then(move |request| {
            let read_index = read_index.clone();
            async move {
                let response = read_index.answer(caller, request).await;
                response.ok_or_else(|| RpcError::new("this node does not lead a quorum"))
            }
        })))
    }
}

/// Refuses data that cannot be decoded, and stops the node if it needs a later release.
fn refuse_data(supervisor: &Supervisor, error: Error) -> RpcError {
    match error {
        Error::MissingFeature(_) => supervisor.report(&error),
        _ => tracing::error!("refusing what the leader has sent: {error}"),
    }
    RpcError::new(error)
}
