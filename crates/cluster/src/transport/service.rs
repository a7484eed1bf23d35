//! The peer port: hands each call to the part of the node that it is for.

use std::net::SocketAddr;
use std::sync::Arc;

use asofkv_proto::internal as pb;
use asofkv_proto::internal::peer_server::{Peer, PeerServer};
use futures_util::stream::{BoxStream, Stream, StreamExt};
use openraft::Snapshot;
use openraft::raft::{
    AppendEntriesRequest, StreamAppendResult, TransferLeaderRequest, VoteRequest,
};
use tokio::net::TcpListener;
use tonic::metadata::MetadataMap;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status, Streaming};

use super::peers::{
    FRAME_BYTES, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, Route, log_positions, supported_features,
};
use crate::apply::AppliedState;
use crate::config::{MESSAGE_BYTES, WINDOW_BYTES};
use crate::error::{Error, Result as NodeResult};
use crate::host::StoreDirectory;
use crate::membership::{changes, discovery};
use crate::node::Node;
use crate::read_index;
use crate::sessions::ForwardedBatch;
use crate::snapshot::SnapshotData;
use crate::supervisor::Supervisor;
use crate::types::{NodeId, Types, Vote};
use crate::upgrade::check_support;
use crate::wire::Wire;

type Reply<T> = Result<Response<T>, Status>;

pub struct Service(pub Arc<Node>);

fn unavailable(cause: impl ToString) -> Status {
    Status::unavailable(cause.to_string())
}

fn invalid(error: Error) -> Status {
    Status::invalid_argument(error.to_string())
}

/// Stops the node if the leader has sent something that needs a later release.
fn refuse_data(supervisor: &Supervisor, error: Error) -> Status {
    match error {
        Error::MissingFeature(_) => supervisor.report(&error),
        _ => tracing::error!("refusing what the leader has sent: {error}"),
    }
    invalid(error)
}

fn caller<T>(request: &Request<T>) -> NodeId {
    Route::read(request.metadata()).unwrap_or_default().caller
}

/// The messages of a stream, up to the first that is lost.
fn until_broken<T>(messages: Streaming<T>) -> impl Stream<Item = T> {
    tokio_stream::StreamExt::map_while(messages, Result::ok)
}

impl Service {
    pub async fn serve(self, listener: TcpListener) -> NodeResult<()> {
        let (security, mut server) = (self.0.config.peer_security.clone(), Server::builder());
        if let Some(tls) = security.server_tls() {
            server = server.tls_config(tls).map_err(Error::stopped)?;
        }
        let (node, timing) = (self.0.clone(), self.0.config.timing);
        let guard = move |call: Request<()>| {
            if !security.accepts(call.metadata()) {
                return Err(Status::unauthenticated("it has another --peer-secret-file"));
            }
            check_support(node.features(), &supported_features(call.metadata()))
                .map_err(Status::failed_precondition)?;
            Ok(call)
        };
        let service = PeerServer::new(self).max_decoding_message_size(MESSAGE_BYTES);
        server
            .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
            .http2_keepalive_timeout(Some(timing.scale(KEEPALIVE_TIMEOUT)))
            .initial_stream_window_size(WINDOW_BYTES as u32)
            .initial_connection_window_size(WINDOW_BYTES as u32)
            .max_frame_size(FRAME_BYTES)
            .add_service(InterceptedService::new(service, guard))
            .serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true)))
            .await
            .map_err(Error::stopped)
    }

    /// Lets in a call that is for this node. A node that is in no cluster joins the first that
    /// calls it by its id, which the caller can only have learned by greeting it.
    fn admit<T>(&self, request: Request<T>) -> Result<T, Status> {
        let dir = &self.0.dir;
        let route = Route::read(request.metadata()).filter(|route| route.cluster != 0);
        let route = route.ok_or_else(|| Status::invalid_argument("the call has no route"))?;
        if route.node != dir.node_id || route.group != 0 {
            return Err(Status::failed_precondition("another node listens at this address now"));
        }
        self.refuse_the_retired(route.caller)?;
        match dir.join(route.cluster).inspect_err(|cause| self.0.supervisor.report(cause)) {
            Ok(cluster) if cluster == route.cluster => {
                self.refuse_the_rolled_back(route.caller, request.metadata())?;
                Ok(request.into_inner())
            }
            Ok(_) => Err(Status::failed_precondition("this node belongs to another cluster")),
            Err(cause) => Err(unavailable(cause)),
        }
    }

    /// A node whose log has lost acknowledged writes takes no part in Raft, on either side of a call.
    fn refuse_the_rolled_back(&self, caller: NodeId, metadata: &MetadataMap) -> Result<(), Status> {
        let ([started_at, remembered], positions) =
            (log_positions(metadata), self.0.log_storage.positions());
        if remembered.is_some_and(|remembered| positions.is_behind(remembered)) {
            self.0.note_rollback();
        }
        if self.0.supervisor.damage().is_some_and(|damage| !damage.can_vote) {
            return Err(unavailable("this node has lost data, and is about to be rebuilt"));
        } else if started_at.is_some_and(|start| positions.peer_is_behind(caller, start)) {
            return Err(Status::data_loss("the caller's log is older than this node remembers it"));
        }
        Ok(())
    }

    fn refuse_the_retired(&self, caller: NodeId) -> Result<(), Status> {
        if self.0.replica.state().members.retired.contains(&caller) {
            return Err(Status::permission_denied("the caller has been removed from the cluster"));
        }
        Ok(())
    }
}

#[tonic::async_trait]
impl Peer for Service {
    type AppendStream = BoxStream<'static, Result<pb::AppendResponse, Status>>;
    type FenceStream = BoxStream<'static, Result<pb::ReadIndexResponse, Status>>;
    type ForwardStream = BoxStream<'static, Result<pb::Answer, Status>>;

    async fn hello(&self, _: Request<pb::HelloRequest>) -> Reply<pb::HelloResponse> {
        Ok(Response::new(discovery::hello_response(&self.0)))
    }

    async fn announce(&self, request: Request<pb::Member>) -> Reply<pb::ChangeResponse> {
        // A survivor of the cluster that this one was restored from knows the same addresses.
        let theirs = Route::read(request.metadata()).unwrap_or_default().cluster;
        if theirs != 0 && self.0.dir.cluster_id().is_some_and(|own| own != theirs) {
            return Err(Status::failed_precondition("this node belongs to another cluster"));
        }
        let supported = supported_features(request.metadata());
        let (source, mut member) = (request.remote_addr(), request.into_inner());
        self.refuse_the_retired(member.id)?;
        // A node that listens on every address cannot know which of them the others reach.
        if let (Ok(own), Some(source)) = (member.address.parse::<SocketAddr>(), source)
            && own.ip().is_unspecified()
        {
            member.address = SocketAddr::new(source.ip().to_canonical(), own.port()).to_string();
        }
        Ok(Response::new(changes::to_wire(self.0.announce(member, supported).await)))
    }

    async fn change(&self, request: Request<pb::ChangeRequest>) -> Reply<pb::ChangeResponse> {
        let change = self.admit(request)?;
        Ok(Response::new(changes::to_wire(changes::make(&self.0, change).await)))
    }

    async fn request_vote(&self, request: Request<pb::VoteRequest>) -> Reply<pb::VoteResponse> {
        let pb::VoteRequest { vote, last_log, leadership_transfer, pre_vote } =
            self.admit(request)?;
        let vote = Vote::from_required(vote).map_err(invalid)?;
        let last_log_id = Wire::from_wire(last_log).map_err(invalid)?;
        let (raft, request) =
            (&self.0.raft, VoteRequest { vote, last_log_id, leadership_transfer });
        let response =
            if pre_vote { raft.pre_vote(request).await } else { raft.vote(request).await };
        let response = response.map_err(unavailable)?;
        Ok(Response::new(pb::VoteResponse {
            vote: Some(response.vote.to_wire()),
            last_log: response.last_log_id.to_wire(),
            granted: response.vote_granted,
            position: Some(self.0.log_storage.positions().own()),
        }))
    }

    async fn heartbeat(&self, request: Request<pb::AppendRequest>) -> Reply<pb::AppendResponse> {
        let (caller, request) = (caller(&request), self.admit(request)?);
        self.0.log_storage.positions().note_peer(caller, request.position);
        let request = AppendEntriesRequest::from_wire(request).map_err(invalid)?;
        let previous = request.prev_log_id;
        let last = request.entries.last().map(|entry| entry.log_id).or(previous);
        let response = self.0.raft.append_entries(request).await.map_err(unavailable)?;
        // A heartbeat names only an entry that this node has acknowledged. This also exposes a
        // rollback to a leader of release 0.1.0, which remembers no positions.
        if response.is_conflict() {
            self.0.note_rollback();
            return Err(unavailable("this node has lost entries that it had acknowledged"));
        }
        let position = Some(self.0.log_storage.positions().own());
        let response = response.into_stream_result(previous, last).to_wire();
        Ok(Response::new(pb::AppendResponse { position, ..response }))
    }

    async fn append(
        &self,
        request: Request<Streaming<pb::AppendRequest>>,
    ) -> Reply<Self::AppendStream> {
        let (caller, positions) = (caller(&request), self.0.log_storage.positions().clone());
        let requests = until_broken(self.admit(request)?).map(move |request| {
            positions.note_peer(caller, request.position);
            AppendEntriesRequest::<Types>::from_wire(request)
        });
        let supervisor = self.0.supervisor.clone();
        let requests = tokio_stream::StreamExt::map_while(requests, move |request| {
            request.map_err(|error| refuse_data(&supervisor, error)).ok()
        });
        let results = self.0.raft.stream_append(requests);
        let positions = self.0.log_storage.positions().clone();
        let responses = results.map(move |result| {
            let result: StreamAppendResult<Types> = result.map_err(unavailable)?;
            Ok(pb::AppendResponse { position: Some(positions.own()), ..result.to_wire() })
        });
        Ok(Response::new(responses.boxed()))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<pb::SnapshotChunk>>,
    ) -> Reply<pb::SnapshotResponse> {
        let Node { dir, replica, raft, supervisor, .. } = &*self.0;
        let mut chunks = self.admit(request)?;
        let header = chunks.message().await?.unwrap_or_default();
        let vote = Vote::from_required(header.vote).map_err(invalid)?;
        let applied_state = AppliedState::decode(&header.applied_state)
            .map_err(|error| refuse_data(supervisor, error))?;
        dir.require(applied_state.settings.features).map_err(unavailable)?;
        let meta = applied_state.snapshot_meta();

        let index = meta.last_log_id.map_or(0, |id| id.index);
        tracing::info!("receiving a snapshot through log index {index}");
        let incoming = crate::snapshot::receive(
            replica,
            until_broken(chunks).map(|chunk| chunk.data),
            supervisor,
        )
        .await;
        let snapshot = SnapshotData::Incoming(incoming.map_err(unavailable)?);
        let response = raft.install_full_snapshot(vote, Snapshot { meta, snapshot }).await;
        Ok(Response::new(pb::SnapshotResponse {
            vote: Some(response.map_err(unavailable)?.vote.to_wire()),
        }))
    }

    async fn transfer_leader(
        &self,
        request: Request<pb::TransferLeaderRequest>,
    ) -> Reply<pb::TransferLeaderResponse> {
        let pb::TransferLeaderRequest { vote, to, last_log } = self.admit(request)?;
        let vote = Vote::from_required(vote).map_err(invalid)?;
        let request =
            TransferLeaderRequest::new(vote, to, Wire::from_wire(last_log).map_err(invalid)?);
        self.0
            .raft
            .handle_transfer_leader(request)
            .await
            .map_err(unavailable)?
            .map_err(unavailable)?;
        Ok(Response::new(pb::TransferLeaderResponse {}))
    }

    async fn pulse(&self, request: Request<pb::StatusRequest>) -> Reply<pb::NodeStatus> {
        self.admit(request).map(|_| Response::new(crate::status_exchange::report(&self.0)))
    }

    async fn audit(&self, request: Request<pb::Relayed>) -> Reply<pb::Relayed> {
        let request = prost::Message::decode(self.admit(request)?.message);
        Ok(Response::new(self.0.audit_for_peer(request.map_err(unavailable)?).await))
    }

    async fn forward(
        &self,
        request: Request<Streaming<pb::ForwardedBatch>>,
    ) -> Reply<Self::ForwardStream> {
        let (network, caller) = (self.0.network.clone(), caller(&request));
        let forwarded = until_broken(self.admit(request)?).map(ForwardedBatch::from);
        let forwarded = forwarded.inspect(move |_| network.note_clients_of(caller));
        let answers = self
            .0
            .intake
            .connect(forwarded)
            .ok_or_else(|| unavailable("this node does not lead"))?;
        let answers = answers.map(|answer| Ok(pb::Answer { answer: Some(answer) }));
        Ok(Response::new(answers.boxed()))
    }

    async fn fence(
        &self,
        request: Request<Streaming<pb::ReadIndexRequest>>,
    ) -> Reply<Self::FenceStream> {
        let (node, caller) = (self.0.clone(), caller(&request));
        let responses = until_broken(self.admit(request)?).then(move |request| {
            let node = node.clone();
            async move {
                read_index::answer(&node, caller, request)
                    .await
                    .ok_or_else(|| unavailable("this node does not lead a quorum"))
            }
        });
        Ok(Response::new(responses.boxed()))
    }
}
