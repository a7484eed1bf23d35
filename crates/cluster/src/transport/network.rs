//! The Raft group's calls to its peers, over gRPC.
//!
//! Appends and votes also carry log positions in both directions, from which a node can tell that a
//! data directory has been rolled back.

use std::sync::Arc;

use asofkv_proto::internal as pb;
use asofkv_replication::{Member, Messages, Network, NodeId, Peer, Responses, RpcError, RpcResult};
use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt};
use tonic::{Response, Status, Streaming};

use super::peers::{Client, Peers, TrafficClass};

/// The [`Network`] of a real node.
pub struct GrpcNetwork(pub Arc<Peers>);

impl Network for GrpcNetwork {
    fn peer(&self, id: NodeId, member: &Member) -> Box<dyn Peer> {
        Box::new(GrpcPeer { peers: self.0.clone(), id, member: member.clone() })
    }
}

struct GrpcPeer {
    peers: Arc<Peers>,
    id: NodeId,
    member: Member,
}

impl GrpcPeer {
    fn client(&self, class: TrafficClass) -> RpcResult<Client> {
        self.peers.client(self.id, &self.member, class).map_err(RpcError::new)
    }
}

#[async_trait]
impl Peer for GrpcPeer {
    async fn request_vote(&self, request: pb::VoteRequest) -> RpcResult<pb::VoteResponse> {
        let response = message(self.client(TrafficClass::Control)?.request_vote(request).await)?;
        self.peers.positions.note_peer(self.id, response.position);
        Ok(response)
    }

    async fn heartbeat(&self, request: pb::AppendRequest) -> RpcResult<pb::AppendResponse> {
        let request = pb::AppendRequest { position: Some(self.peers.positions.own()), ..request };
        let response = message(self.client(TrafficClass::Control)?.heartbeat(request).await)?;
        self.peers.positions.note_peer(self.id, response.position);
        Ok(response)
    }

    async fn append(
        &self,
        requests: Messages<pb::AppendRequest>,
    ) -> RpcResult<Responses<pb::AppendResponse>> {
        let positions = self.peers.positions.clone();
        let requests = requests
            .map(move |request| pb::AppendRequest { position: Some(positions.own()), ..request });
        let responses = message(self.client(TrafficClass::Log)?.append(requests).await)?;
        let (positions, id) = (self.peers.positions.clone(), self.id);
        let responses =
            responses.inspect_ok(move |response| positions.note_peer(id, response.position));
        Ok(Messages::new(responses.map_err(RpcError::new)))
    }

    async fn install_snapshot(
        &self,
        chunks: Messages<pb::SnapshotChunk>,
    ) -> RpcResult<pb::SnapshotResponse> {
        message(self.client(TrafficClass::Snapshot)?.install_snapshot(chunks).await)
    }

    async fn transfer_leader(&self, request: pb::TransferLeaderRequest) -> RpcResult<()> {
        message(self.client(TrafficClass::Control)?.transfer_leader(request).await).map(drop)
    }

    async fn forward(
        &self,
        batches: Messages<pb::ForwardedBatch>,
    ) -> RpcResult<Responses<pb::Answer>> {
        message(self.client(TrafficClass::Forward)?.forward(batches).await).map(responses)
    }

    async fn read_index(
        &self,
        requests: Messages<pb::ReadIndexRequest>,
    ) -> RpcResult<Responses<pb::ReadIndexResponse>> {
        message(self.client(TrafficClass::Control)?.fence(requests).await).map(responses)
    }
}

fn message<T>(response: Result<Response<T>, Status>) -> RpcResult<T> {
    response.map(Response::into_inner).map_err(RpcError::new)
}

fn responses<T: 'static>(stream: Streaming<T>) -> Responses<T> {
    Messages::new(stream.map_err(RpcError::new))
}
