//! The gRPC service `AsofKv`. Most of its methods only wrap their message as a [`Call`].

use std::sync::Arc;

use asofkv_commands::{Author, limits};
use futures_util::stream::{BoxStream, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::authentication::{author, permitted};
use super::{admin, call_stream, status, watch};
use crate::Gateway;
use crate::api::pb::asof_kv_server::AsofKv;
use crate::api::pb::operation::Operation;
use crate::api::{self, Call, pb};
use crate::server::login::Right;

type Answer<T> = Result<Response<T>, Status>;

pub struct Service {
    gateway: Arc<Gateway>,
    streams: Arc<Semaphore>,
}

impl Service {
    pub fn new(gateway: Arc<Gateway>) -> Self {
        Self { gateway, streams: Semaphore::new(limits::CLIENTS).into() }
    }

    async fn call<T, U: TryFrom<api::Response>>(
        &self,
        request: Request<T>,
        wrap: fn(T) -> Call,
    ) -> Answer<U> {
        let author = author(&request)?;
        let call = wrap(request.into_inner());
        self.gateway.call("grpc", &author, &call).await.map(Response::new).map_err(status)
    }

    fn open_stream(&self) -> Result<OwnedSemaphorePermit, Status> {
        let full =
            |_| Status::resource_exhausted("ERR a node serves at most 10,000 watches and sessions");
        self.streams.clone().try_acquire_owned().map_err(full)
    }
}

/// A stream may last for days, so it does not join its caller's trace.
fn author_of_stream<T>(request: &Request<T>) -> Result<Arc<Author>, Status> {
    Ok(Arc::new(Author { trace: None, ..Arc::unwrap_or_clone(author(request)?) }))
}

#[tonic::async_trait]
impl AsofKv for Service {
    type WatchStream = ReceiverStream<Result<pb::WatchResponse, Status>>;
    type BackupStream = BoxStream<'static, Result<pb::BackupResponse, Status>>;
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

    async fn revert(&self, request: Request<pb::RevertRequest>) -> Answer<pb::WriteResponse> {
        self.call(request, |call| Operation::Revert(call).into()).await
    }

    async fn revert_prefix(
        &self,
        request: Request<pb::RevertPrefixRequest>,
    ) -> Answer<pb::RevertPage> {
        self.call(request, Call::RevertPrefix).await
    }

    async fn undo(&self, request: Request<pb::UndoRequest>) -> Answer<pb::UndoPage> {
        self.call(request, Call::Undo).await
    }

    async fn erase(&self, request: Request<pb::EraseRequest>) -> Answer<pb::ErasePage> {
        self.call(request, Call::Erase).await
    }

    async fn erased_through(&self, request: Request<pb::Empty>) -> Answer<pb::TimeResponse> {
        self.call(request, Call::ErasedThrough).await
    }

    async fn txn(&self, request: Request<pb::TxnRequest>) -> Answer<pb::TxnResponse> {
        self.call(request, Call::Txn).await
    }

    async fn command(&self, request: Request<pb::CommandRequest>) -> Answer<pb::Value> {
        self.call(request, |call| Operation::Command(call).into()).await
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

    async fn members(&self, request: Request<pb::MembersRequest>) -> Answer<pb::MembersPage> {
        self.call(request, Call::Members).await
    }

    async fn activity(&self, request: Request<pb::ActivityRequest>) -> Answer<pb::ActivityPage> {
        self.call(request, Call::Activity).await
    }

    async fn audit(&self, request: Request<pb::AuditRequest>) -> Answer<pb::AuditPage> {
        let right = Right::Audit(request.get_ref().prefix.clone());
        let request = permitted(&self.gateway, right, request).await?;
        self.gateway.node.audit(request).await.map(Response::new).map_err(status)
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
        let (author, permit) = (author_of_stream(&request)?, self.open_stream()?);
        Ok(Response::new(
            watch::start(self.gateway.clone(), author, request.into_inner(), permit).into(),
        ))
    }

    async fn session(
        &self,
        request: Request<Streaming<pb::CallBatch>>,
    ) -> Answer<Self::SessionStream> {
        let (author, permit) = (author_of_stream(&request)?, self.open_stream()?);
        Ok(Response::new(
            call_stream::start(self.gateway.clone(), author, request.into_inner(), permit).into(),
        ))
    }

    async fn status(&self, request: Request<pb::Empty>) -> Answer<pb::StatusResponse> {
        permitted(&self.gateway, Right::Inspect, request).await?;
        let found = self.gateway.node.status().await;
        found
            .map(admin::status)
            .map(Response::new)
            .map_err(|error| Status::internal(error.to_string()))
    }

    async fn remove_member(&self, request: Request<pb::MemberRequest>) -> Answer<pb::Empty> {
        let member = permitted(&self.gateway, Right::Administer, request).await?.name_or_id;
        self.gateway.node.remove_member(&member).await.map_err(status)?;
        Ok(Response::new(pb::Empty {}))
    }

    async fn transfer_leader(
        &self,
        request: Request<pb::MemberRequest>,
    ) -> Answer<pb::TransferLeaderResponse> {
        let member = permitted(&self.gateway, Right::Administer, request).await?.name_or_id;
        let successor = Some(&*member).filter(|member| !member.is_empty());
        let leader = self.gateway.node.transfer_leadership(successor).await.map_err(status)?;
        Ok(Response::new(pb::TransferLeaderResponse { leader }))
    }

    async fn backup(&self, request: Request<pb::BackupRequest>) -> Answer<Self::BackupStream> {
        let needs_quorum = !request.get_ref().without_quorum;
        let right = if needs_quorum { Right::Administer } else { Right::AdministerLocally };
        permitted(&self.gateway, right, request).await?;
        let pieces =
            ReceiverStream::new(self.gateway.node.backup(needs_quorum).await.map_err(status)?);
        Ok(Response::new(
            pieces.map(|piece| piece.map(admin::backup_piece).map_err(status)).boxed(),
        ))
    }
}
