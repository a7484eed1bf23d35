//! The typed API that gRPC and HTTP share. Its calls are the messages of `proto/asofkv/v1`.
//!
//! [`plan()`] converts a call into a typed request, the node runs that request, and [`respond()`]
//! converts the result into the call's response.

mod caller;
mod cursor;
mod fields;
mod pages;
mod plan;
mod respond;
mod txn;
mod versions;

use std::sync::Arc;
use std::time::Instant;

use asofkv_commands::{Author, Refusal, RefusalKind};
pub use asofkv_proto::current as pb;
use axum::http::StatusCode;
use tonic::Code;

pub use self::fields::{database, optional_time};
pub use self::plan::plan;
pub use self::respond::{NOT_ALIVE, respond};
pub use self::versions::event;
use crate::Gateway;
use crate::server::telemetry::record_latencies;

pub type Call = pb::call::Request;
pub type Response = pb::reply::Response;

impl Gateway {
    pub(crate) async fn call<T: TryFrom<Response>>(
        &self,
        protocol: &'static str,
        author: &Arc<Author>,
        call: &Call,
    ) -> Result<T, Refusal> {
        let (name, arrival) = ((protocol, name(call)), Instant::now());
        let (mut request, consistency) = plan(call, author, self.node.cursor_tag())?;
        let trace = self.sampler.sample(name, &mut request, arrival);
        let reply = self.node.run(vec![request], consistency, None).await.next().await;
        trace.end(&reply);
        record_latencies(protocol, &[name.1], arrival);
        respond(call, reply, self.node.cursor_tag())?.try_into().map_err(|_| Refusal::BUG)
    }
}

/// The name of a call in metrics and traces.
pub fn name(call: &Call) -> &'static str {
    use pb::operation::Operation;
    match call {
        Call::Operation(pb::Operation { operation }) => match operation {
            Some(Operation::Get(_)) | None => "get",
            Some(Operation::Put(_)) => "put",
            Some(Operation::Delete(_)) => "delete",
            Some(Operation::Expire(_)) => "expire",
            Some(Operation::Persist(_)) => "persist",
            Some(Operation::Increment(_)) => "increment",
            Some(Operation::CompareAndSwap(_)) => "cas",
            Some(Operation::Revert(_)) => "revert",
            Some(Operation::Command(_)) => "command",
        },
        Call::Txn(_) => "txn",
        Call::Scan(_) => "scan",
        Call::History(_) => "history",
        Call::Diff(_) => "diff",
        Call::Versions(_) => "versions",
        Call::Changes(_) => "changes",
        Call::RevertPrefix(_) => "revert",
        Call::Undo(_) => "undo",
        Call::Erase(_) | Call::ErasedThrough(_) => "erase",
        Call::Members(_) => "members",
        Call::Activity(_) => "activity",
        Call::Now(_) | Call::Resolve(_) | Call::Watermark(_) => "time",
        Call::GetSettings(_) | Call::SetSettings(_) => "settings",
        Call::PlaceHold(_) | Call::ReleaseHold(_) | Call::ListHolds(_) => "holds",
    }
}

/// The gRPC and HTTP statuses for an error.
pub fn statuses(refusal: &Refusal) -> (Code, StatusCode) {
    match refusal.kind {
        RefusalKind::Invalid => (Code::InvalidArgument, StatusCode::BAD_REQUEST),
        RefusalKind::Unauthenticated => (Code::Unauthenticated, StatusCode::UNAUTHORIZED),
        RefusalKind::PermissionDenied => (Code::PermissionDenied, StatusCode::FORBIDDEN),
        RefusalKind::NotFound => (Code::NotFound, StatusCode::NOT_FOUND),
        RefusalKind::WrongCluster => (Code::FailedPrecondition, StatusCode::PRECONDITION_FAILED),
        RefusalKind::Conflict => (Code::Aborted, StatusCode::CONFLICT),
        RefusalKind::Compacted | RefusalKind::Erased | RefusalKind::Sampled => {
            (Code::OutOfRange, StatusCode::GONE)
        }
        RefusalKind::Full => (Code::ResourceExhausted, StatusCode::INSUFFICIENT_STORAGE),
        RefusalKind::Unavailable => (Code::Unavailable, StatusCode::SERVICE_UNAVAILABLE),
        RefusalKind::Uncertain => (Code::DeadlineExceeded, StatusCode::GATEWAY_TIMEOUT),
        RefusalKind::ArchiveDown => (Code::Unavailable, StatusCode::BAD_GATEWAY),
        RefusalKind::ArchiveDamaged => (Code::DataLoss, StatusCode::BAD_GATEWAY),
        RefusalKind::Internal => (Code::Internal, StatusCode::INTERNAL_SERVER_ERROR),
    }
}

/// The value of the header `x-outcome`, which tells a client whether it is safe to retry a write.
pub fn outcome(refusal: &Refusal) -> &'static str {
    if refusal.kind == RefusalKind::Uncertain { "unknown" } else { "not-applied" }
}
