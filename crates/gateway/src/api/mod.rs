//! What gRPC and HTTP share: a call of `proto/asofkv/v1` becomes a request of commands (`plan`),
//! and that request's reply becomes the call's response (`respond`).

mod caller;
mod cursor;
mod pages;
mod plan;
mod replies;
mod respond;
mod words;

use std::sync::Arc;
use std::time::Instant;

use asofkv_commands::{Author, Refusal};
pub use asofkv_proto::api as pb;
use axum::http::StatusCode;
use tonic::Code;

pub use self::plan::plan;
pub use self::respond::{NOT_ALIVE, event, respond};
pub use self::words::{database, time_word};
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

/// For metrics and traces.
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
        Call::Members(_) => "members",
        Call::Activity(_) => "activity",
        Call::Now(_) | Call::Resolve(_) | Call::Watermark(_) => "time",
        Call::GetSettings(_) | Call::SetSettings(_) => "settings",
        Call::PlaceHold(_) | Call::ReleaseHold(_) | Call::ListHolds(_) => "holds",
    }
}

/// The statuses that stand for a refusal.
pub fn statuses(refusal: &Refusal) -> (Code, StatusCode) {
    let Refusal(message) = refusal;
    match refusal.code() {
        "NOAUTH" | "WRONGPASS" => (Code::Unauthenticated, StatusCode::UNAUTHORIZED),
        "NOPERM" => (Code::PermissionDenied, StatusCode::FORBIDDEN),
        "NOTFOUND" => (Code::NotFound, StatusCode::NOT_FOUND),
        "WRONGCLUSTER" => (Code::FailedPrecondition, StatusCode::PRECONDITION_FAILED),
        "CONFLICT" => (Code::Aborted, StatusCode::CONFLICT),
        "COMPACTED" => (Code::OutOfRange, StatusCode::GONE),
        "OOM" => (Code::ResourceExhausted, StatusCode::INSUFFICIENT_STORAGE),
        "CLUSTERDOWN" => (Code::Unavailable, StatusCode::SERVICE_UNAVAILABLE),
        "UNCERTAIN" => (Code::DeadlineExceeded, StatusCode::GATEWAY_TIMEOUT),
        _ if message.starts_with("ERR the archive is") => {
            (Code::Unavailable, StatusCode::BAD_GATEWAY)
        }
        _ if message.starts_with("ERR the archive's") => (Code::DataLoss, StatusCode::BAD_GATEWAY),
        _ if *refusal == Refusal::BUG => (Code::Internal, StatusCode::INTERNAL_SERVER_ERROR),
        _ => (Code::InvalidArgument, StatusCode::BAD_REQUEST),
    }
}

/// The value of `x-outcome`.
pub fn outcome(refusal: &Refusal) -> &'static str {
    if refusal.0.starts_with("UNCERTAIN") { "unknown" } else { "not-applied" }
}
