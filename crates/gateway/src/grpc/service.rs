//! Hands each method to the code that all of them share.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use asofkv_cluster::Node;
use asofkv_commands::{Author, Refusal, limits};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::{session, status, watch};
use crate::api::pb::asof_kv_server::AsofKv;
use crate::api::pb::operation::Operation;
use crate::api::{self, Call, pb};

type Answer<T> = Result<Response<T>, Status>;

pub struct Service {
    node: Arc<Node>,
    streams: Arc<Semaphore>,
}

impl Service {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node, streams: Semaphore::new(limits::CLIENTS).into() }
    }

    async fn call<T, U: TryFrom<api::Response>>(
        &self,
        request: Request<T>,
        wrap: fn(T) -> Call,
    ) -> Answer<U> {
        let author = author(&request)?;
        let response =
            api::run(&self.node, &author, &wrap(request.into_inner())).await.map_err(status)?;
        response.try_into().map(Response::new).map_err(|_| status(Refusal::BUG))
    }

    fn open_stream(&self) -> Result<OwnedSemaphorePermit, Status> {
        let full =
            |_| Status::resource_exhausted("ERR a node serves at most 10,000 watches and sessions");
        self.streams.clone().try_acquire_owned().map_err(full)
    }
}

fn author<T>(request: &Request<T>) -> Result<Arc<Author>, Status> {
    let peer = request.remote_addr().unwrap_or(SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0)));
    api::author(request.metadata().as_ref(), peer).map_err(status)
}

#[tonic::async_trait]
impl AsofKv for Service {
    type WatchStream = ReceiverStream<Result<pb::WatchResponse, Status>>;
    type SessionStream = ReceiverStream<Result<pb::ReplyBatch, Status>>;

    async fn get(&self, request: Request<pb::GetRequest>) -> Answer<pb::GetResponse> {
        self.call(request, |call| Operation::Get(call).into()).await
    }

    async fn put(&self, request: Request<pb::PutRequest>) -> Answer<pb::WriteResponse> {
        self.call(request, |call| Operation::Put(call).into()).await
    }

    async fn delete(&self, request: Request<pb::KeyRequest>) -> Answer<pb::WriteResponse> {
        self.call(request, |call| Operation::Delete(call).into()).await
    }

    async fn expire(&self, request: Request<pb::ExpireRequest>) -> Answer<pb::WriteResponse> {
        self.call(request, |call| Operation::Expire(call).into()).await
    }

    async fn persist(&self, request: Request<pb::KeyRequest>) -> Answer<pb::WriteResponse> {
        self.call(request, |call| Operation::Persist(call).into()).await
    }

    async fn increment(
        &self,
        request: Request<pb::IncrementRequest>,
    ) -> Answer<pb::IncrementResponse> {
        self.call(request, |call| Operation::Increment(call).into()).await
    }

    async fn compare_and_swap(
        &self,
        request: Request<pb::CompareAndSwapRequest>,
    ) -> Answer<pb::WriteResponse> {
        self.call(request, |call| Operation::CompareAndSwap(call).into()).await
    }

    async fn txn(&self, request: Request<pb::TxnRequest>) -> Answer<pb::TxnResponse> {
        self.call(request, Call::Txn).await
    }

    async fn scan(&self, request: Request<pb::ScanRequest>) -> Answer<pb::Page> {
        self.call(request, Call::Scan).await
    }

    async fn history(&self, request: Request<pb::HistoryRequest>) -> Answer<pb::Page> {
        self.call(request, Call::History).await
    }

    async fn diff(&self, request: Request<pb::DiffRequest>) -> Answer<pb::Page> {
        self.call(request, Call::Diff).await
    }

    async fn versions(&self, request: Request<pb::KeyRequest>) -> Answer<pb::VersionsResponse> {
        self.call(request, Call::Versions).await
    }

    async fn changes(&self, request: Request<pb::ChangesRequest>) -> Answer<pb::Page> {
        self.call(request, Call::Changes).await
    }

    async fn now(&self, request: Request<pb::Empty>) -> Answer<pb::TimeResponse> {
        self.call(request, Call::Now).await
    }

    async fn resolve(&self, request: Request<pb::ResolveRequest>) -> Answer<pb::TimeResponse> {
        self.call(request, Call::Resolve).await
    }

    async fn watermark(&self, request: Request<pb::WatermarkRequest>) -> Answer<pb::TimeResponse> {
        self.call(request, Call::Watermark).await
    }

    async fn get_settings(&self, request: Request<pb::GetSettingsRequest>) -> Answer<pb::Settings> {
        self.call(request, Call::GetSettings).await
    }

    async fn set_settings(&self, request: Request<pb::Settings>) -> Answer<pb::Empty> {
        self.call(request, Call::SetSettings).await
    }

    async fn place_hold(&self, request: Request<pb::PlaceHoldRequest>) -> Answer<pb::Empty> {
        self.call(request, Call::PlaceHold).await
    }

    async fn release_hold(
        &self,
        request: Request<pb::ReleaseHoldRequest>,
    ) -> Answer<pb::ReleaseHoldResponse> {
        self.call(request, Call::ReleaseHold).await
    }

    async fn list_holds(&self, request: Request<pb::Empty>) -> Answer<pb::Holds> {
        self.call(request, Call::ListHolds).await
    }

    async fn watch(&self, request: Request<pb::WatchRequest>) -> Answer<Self::WatchStream> {
        let (author, place) = (author(&request)?, self.open_stream()?);
        Ok(Response::new(
            watch::start(self.node.clone(), author, request.into_inner(), place).into(),
        ))
    }

    async fn session(
        &self,
        request: Request<Streaming<pb::CallBatch>>,
    ) -> Answer<Self::SessionStream> {
        let (author, place) = (author(&request)?, self.open_stream()?);
        Ok(Response::new(
            session::start(self.node.clone(), author, request.into_inner(), place).into(),
        ))
    }

    async fn status(&self, _: Request<pb::Empty>) -> Answer<pb::StatusResponse> {
        let status =
            self.node.status().await.map_err(|error| Status::internal(error.to_string()))?;
        let member = |(name, peer_address, is_voter)| pb::status_response::Member {
            name,
            peer_address,
            is_voter,
        };
        Ok(Response::new(pb::StatusResponse {
            name: status.name,
            role: status.role.name().to_owned(),
            leader: status.leader.unwrap_or_default(),
            members: status.members.into_iter().map(member).collect(),
            term: status.term,
            applied_index: status.applied_index,
            log_time: status.log_time.0,
            watermark: status.versions.watermark.0,
            keys: status.keys.iter().map(|(_, alive, _)| *alive as u64).sum(),
            ram_versions: status.versions.ram_versions,
            disk_versions: status.versions.disk_versions,
            archived_versions: status.versions.archived_versions,
            ram_bytes: status.versions.ram_bytes,
            disk_bytes: status.versions.disk_bytes,
            archived_bytes: status.versions.archived_bytes,
        }))
    }
}
