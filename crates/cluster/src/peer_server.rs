//! The gRPC server on the peer port. It checks each call, and passes it to the part of the node
//! that handles it.

use std::net::SocketAddr;
use std::sync::Arc;

use asofkv_proto::internal as pb;
use asofkv_proto::internal::peer_server::{Peer, PeerServer};
use asofkv_replication::{
    Error, Group, MESSAGE_BYTES, Messages, NodeId, Peer as _, Result as NodeResult, StoreDirectory,
    Supervisor, WINDOW_BYTES, Wire,
};
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use tonic::metadata::MetadataMap;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::{Request, Response, Status, Streaming};

use crate::audit::Auditor;
use crate::backup;
use crate::data_dir::DataDir;
use crate::log_storage::Positions;
use crate::membership::{Discovery, MembershipChanges, outcome_to_wire};
use crate::release::check_support;
use crate::status_exchange::StatusReporter;
use crate::transport::{
    FRAME_BYTES, KEEPALIVE_INTERVAL, KEEPALIVE_TIMEOUT, Listener, PeerSecurity, Route,
    log_positions, supported_features,
};

type Reply<T> = Result<Response<T>, Status>;

/// Implements the `Peer` service of `peer.proto`.
pub struct PeerService {
    pub security: PeerSecurity,
    pub group: Arc<Group>,
    pub dir: Arc<DataDir>,
    pub positions: Arc<Positions>,
    pub supervisor: Supervisor,
    pub discovery: Arc<Discovery>,
    pub changes: Arc<MembershipChanges>,
    pub reporter: Arc<StatusReporter>,
    pub auditor: Arc<Auditor>,
}

fn unavailable(cause: impl ToString) -> Status {
    Status::unavailable(cause.to_string())
}

fn caller<T>(request: &Request<T>) -> NodeId {
    Route::read(request.metadata()).unwrap_or_default().caller
}

/// Returns the messages of a stream, and ends at the first transport error.
fn until_broken<T: 'static>(messages: Streaming<T>) -> Messages<T> {
    Messages::new(tokio_stream::StreamExt::map_while(messages, Result::ok))
}

impl PeerService {
    pub async fn serve(self, listener: Box<dyn Listener>) -> NodeResult<()> {
        let (security, mut tls) = (self.security.clone(), self.security.watch_tls());
        let (group, timing) = (self.group.clone(), self.group.timing());
        let guard = move |call: Request<()>| {
            if !security.accepts(call.metadata()) {
                return Err(Status::unauthenticated("it has another --peer-secret-file"));
            }
            check_support(group.features(), &supported_features(call.metadata()))
                .map_err(Status::failed_precondition)?;
            Ok(call)
        };
        let service = PeerServer::new(self).max_decoding_message_size(MESSAGE_BYTES);
        let service = InterceptedService::new(service, guard);
        let listener = Arc::<dyn Listener>::from(listener);
        // A server's certificates are fixed, so a new server takes over the listener when they
        // change. The old one's connections have tasks of their own, and stay open.
        loop {
            let mut server = Server::builder()
                .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
                .http2_keepalive_timeout(Some(timing.scale(KEEPALIVE_TIMEOUT)))
                .initial_stream_window_size(WINDOW_BYTES as u32)
                .initial_connection_window_size(WINDOW_BYTES as u32)
                .max_frame_size(FRAME_BYTES);
            if let Some(tls) = tls.borrow_and_update().clone() {
                server = server.tls_config(tls.for_server()).map_err(Error::stopped)?;
            }
            let connections = stream::unfold(listener.clone(), |listener| async {
                Some((listener.accept().await.map(|(socket, _)| socket), listener))
            });
            let serving = server.add_service(service.clone()).serve_with_incoming(connections);
            tokio::select! {
                biased;
                ended = serving => return ended.map_err(Error::stopped),
                Ok(()) = tls.changed() => {}
            }
        }
    }

    /// Accepts a call only if it is meant for this node. A node that is in no cluster joins the
    /// first cluster that calls it by its id, which the caller can only have learned from `Hello`.
    fn admit<T>(&self, request: Request<T>) -> Result<T, Status> {
        let dir = &self.dir;
        let route = Route::read(request.metadata()).filter(|route| route.cluster != 0);
        let route = route.ok_or_else(|| Status::invalid_argument("the call has no route"))?;
        if route.node != dir.node_id || route.group != 0 {
            return Err(Status::failed_precondition("another node listens at this address now"));
        }
        self.refuse_if_retired(route.caller)?;
        match dir.join(route.cluster) {
            Ok(cluster) if cluster == route.cluster => {
                self.refuse_if_rolled_back(route.caller, request.metadata())?;
                Ok(request.into_inner())
            }
            Ok(_) => Err(Status::failed_precondition("this node belongs to another cluster")),
            // The caller tries again, so a full disk only delays the node's joining.
            Err(cause) if cause.is_lack_of_space() => Err(unavailable(cause)),
            Err(cause) => {
                self.supervisor.report(&cause);
                Err(unavailable(cause))
            }
        }
    }

    /// A node whose log has lost acknowledged writes takes no part in Raft, on either side of a
    /// call.
    fn refuse_if_rolled_back(&self, caller: NodeId, metadata: &MetadataMap) -> Result<(), Status> {
        let ([started_at, remembered], positions) = (log_positions(metadata), &self.positions);
        if remembered.is_some_and(|remembered| positions.is_behind(remembered)) {
            self.supervisor.report(&Error::rolled_back());
        }
        if self.supervisor.damage().is_some_and(|damage| !damage.can_vote) {
            return Err(unavailable("this node has lost data, and is about to be rebuilt"));
        } else if started_at.is_some_and(|start| positions.peer_is_behind(caller, start)) {
            return Err(Status::data_loss("the caller's log is older than this node remembers it"));
        }
        Ok(())
    }

    fn refuse_if_retired(&self, caller: NodeId) -> Result<(), Status> {
        if self.group.replica().state().members.retired.contains(&caller) {
            return Err(Status::permission_denied("the caller has been removed from the cluster"));
        }
        Ok(())
    }
}

#[tonic::async_trait]
impl Peer for PeerService {
    type AppendStream = BoxStream<'static, Result<pb::AppendResponse, Status>>;
    type FenceStream = BoxStream<'static, Result<pb::ReadIndexResponse, Status>>;
    type ForwardStream = BoxStream<'static, Result<pb::Answer, Status>>;

    async fn hello(&self, _: Request<pb::HelloRequest>) -> Reply<pb::HelloResponse> {
        Ok(Response::new(self.discovery.hello_response()))
    }

    async fn announce(&self, request: Request<pb::Member>) -> Reply<pb::ChangeResponse> {
        // If this cluster was restored from a backup, a surviving node of the original cluster may
        // still call the same addresses.
        let theirs = Route::read(request.metadata()).unwrap_or_default().cluster;
        if theirs != 0 && self.dir.cluster_id().is_some_and(|own| own != theirs) {
            return Err(Status::failed_precondition("this node belongs to another cluster"));
        }
        let supported = supported_features(request.metadata());
        let (source, mut member) = (request.remote_addr(), request.into_inner());
        self.refuse_if_retired(member.id)?;
        // A node that listens on every address cannot know which of them the others reach.
        if let (Ok(own), Some(source)) = (member.address.parse::<SocketAddr>(), source)
            && own.ip().is_unspecified()
        {
            member.address = SocketAddr::new(source.ip().to_canonical(), own.port()).to_string();
        }
        Ok(Response::new(outcome_to_wire(self.changes.announce(member, supported).await)))
    }

    async fn change(&self, request: Request<pb::ChangeRequest>) -> Reply<pb::ChangeResponse> {
        let change = self.admit(request)?;
        Ok(Response::new(outcome_to_wire(self.changes.make(change).await)))
    }

    async fn request_vote(&self, request: Request<pb::VoteRequest>) -> Reply<pb::VoteResponse> {
        let (caller, request) = (caller(&request), self.admit(request)?);
        let response = self.group.serve(caller).request_vote(request).await.map_err(unavailable)?;
        let position = Some(self.positions.own());
        Ok(Response::new(pb::VoteResponse { position, ..response }))
    }

    async fn heartbeat(&self, request: Request<pb::AppendRequest>) -> Reply<pb::AppendResponse> {
        let (caller, request) = (caller(&request), self.admit(request)?);
        self.positions.note_peer(caller, request.position);
        let response = self.group.serve(caller).heartbeat(request).await.map_err(unavailable)?;
        let position = Some(self.positions.own());
        Ok(Response::new(pb::AppendResponse { position, ..response }))
    }

    async fn append(
        &self,
        request: Request<Streaming<pb::AppendRequest>>,
    ) -> Reply<Self::AppendStream> {
        let (caller, positions) = (caller(&request), self.positions.clone());
        let requests = until_broken(self.admit(request)?).inspect({
            let positions = positions.clone();
            move |request| positions.note_peer(caller, request.position)
        });
        let responses =
            self.group.serve(caller).append(Messages::new(requests)).await.map_err(unavailable)?;
        let responses = responses.map_ok(move |response| pb::AppendResponse {
            position: Some(positions.own()),
            ..response
        });
        Ok(Response::new(responses.map_err(unavailable).boxed()))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<pb::SnapshotChunk>>,
    ) -> Reply<pb::SnapshotResponse> {
        let (caller, chunks) = (caller(&request), until_broken(self.admit(request)?));
        self.group
            .serve(caller)
            .install_snapshot(chunks)
            .await
            .map(Response::new)
            .map_err(unavailable)
    }

    async fn transfer_leader(
        &self,
        request: Request<pb::TransferLeaderRequest>,
    ) -> Reply<pb::TransferLeaderResponse> {
        let (caller, request) = (caller(&request), self.admit(request)?);
        self.group.serve(caller).transfer_leader(request).await.map_err(unavailable)?;
        Ok(Response::new(pb::TransferLeaderResponse {}))
    }

    async fn pulse(&self, request: Request<pb::StatusRequest>) -> Reply<pb::NodeStatus> {
        self.admit(request).map(|_| Response::new(self.reporter.own_status()))
    }

    async fn audit(&self, request: Request<pb::Relayed>) -> Reply<pb::Relayed> {
        let request = prost::Message::decode(self.admit(request)?.message);
        Ok(Response::new(self.auditor.audit_for_peer(request.map_err(unavailable)?).await))
    }

    async fn read_log(&self, request: Request<pb::LogRange>) -> Reply<pb::LogEntries> {
        let pb::LogRange { after, through } = self.admit(request)?;
        let entries = self.group.applied_entries(after, through, backup::FILE_BYTES).await;
        let entries = entries.map_err(unavailable)?.iter().flatten().map(Wire::to_wire).collect();
        Ok(Response::new(pb::LogEntries { entries }))
    }

    async fn forward(
        &self,
        request: Request<Streaming<pb::ForwardedBatch>>,
    ) -> Reply<Self::ForwardStream> {
        let (caller, batches) = (caller(&request), until_broken(self.admit(request)?));
        let answers = self.group.serve(caller).forward(batches).await.map_err(unavailable)?;
        Ok(Response::new(answers.map_err(unavailable).boxed()))
    }

    async fn fence(
        &self,
        request: Request<Streaming<pb::ReadIndexRequest>>,
    ) -> Reply<Self::FenceStream> {
        let (caller, requests) = (caller(&request), until_broken(self.admit(request)?));
        let responses = self.group.serve(caller).read_index(requests).await.map_err(unavailable)?;
        Ok(Response::new(responses.map_err(unavailable).boxed()))
    }
}
