//! The calls between the members of a Raft group, as traits.
//!
//! A node implements [`Peer`] over gRPC. The group implements it too, for the calls that it
//! receives, so a test can connect groups directly.

use std::pin::Pin;
use std::task::{Context, Poll};

use asofkv_proto::internal as pb;
use async_trait::async_trait;
use futures_util::stream::{BoxStream, Stream, StreamExt};

use crate::types::{Member, NodeId};

/// Connects a group to its other members.
pub trait Network: Send + Sync + 'static {
    /// Returns a handle for calling a member. It does not connect until the first call.
    fn peer(&self, id: NodeId, member: &Member) -> Box<dyn Peer>;
}

/// One member of the group. The messages are documented in `proto/asofkv/peer/v1/peer.proto`.
#[async_trait]
pub trait Peer: Send + Sync {
    async fn request_vote(&self, request: pb::VoteRequest) -> RpcResult<pb::VoteResponse>;

    /// An append without entries, which must not queue behind those of [`Self::append`].
    async fn heartbeat(&self, request: pb::AppendRequest) -> RpcResult<pb::AppendResponse>;

    /// Replicates the log. There is one response for each request, in order.
    async fn append(
        &self,
        requests: Messages<pb::AppendRequest>,
    ) -> RpcResult<Responses<pb::AppendResponse>>;

    async fn install_snapshot(
        &self,
        chunks: Messages<pb::SnapshotChunk>,
    ) -> RpcResult<pb::SnapshotResponse>;

    /// Asks the member to stand for election at once.
    async fn transfer_leader(&self, request: pb::TransferLeaderRequest) -> RpcResult<()>;

    /// Forwards one session's writes to the leader.
    async fn forward(
        &self,
        batches: Messages<pb::ForwardedBatch>,
    ) -> RpcResult<Responses<pb::Answer>>;

    /// Runs ReadIndex rounds. There is one response for each request, in order.
    async fn read_index(
        &self,
        requests: Messages<pb::ReadIndexRequest>,
    ) -> RpcResult<Responses<pb::ReadIndexResponse>>;
}

pub type RpcResult<T> = Result<T, RpcError>;

/// A call failed or was refused. Callers treat every cause alike: they back off and try again.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct RpcError(String);

impl RpcError {
    pub fn new(cause: impl ToString) -> Self {
        Self(cause.to_string())
    }
}

/// A stream of responses, any of which may be a failure.
pub type Responses<T> = Messages<RpcResult<T>>;

/// A stream of messages. It is a struct because the compiler cannot prove a future that passes a
/// bare [`BoxStream`] to generic code to be `Send`.
pub struct Messages<T>(BoxStream<'static, T>);

impl<T> Messages<T> {
    pub fn new(stream: impl Stream<Item = T> + Send + 'static) -> Self {
        Self(stream.boxed())
    }
}

impl<T> Stream for Messages<T> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        self.0.poll_next_unpin(cx)
    }
}
