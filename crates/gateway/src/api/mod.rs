//! What gRPC and HTTP share: a call of `proto/asofkv/v1` becomes a request of commands (`plan`),
//! and that request's reply becomes the call's response (`respond`).

mod plan;
mod respond;

use std::net::SocketAddr;
use std::sync::Arc;

use asofkv_cluster::Node;
use asofkv_commands::{Author, Refusal, limits};
pub use asofkv_proto::api as pb;
use axum::http::{HeaderMap, StatusCode};
use bytes::Bytes;
use tonic::Code;

pub use self::plan::{database, plan, time_word};
pub use self::respond::{event, respond};

pub type Call = pb::call::Request;
pub type Response = pb::reply::Response;

pub async fn run(node: &Node, author: &Arc<Author>, call: &Call) -> Result<Response, Refusal> {
    let (request, consistency) = plan(call, author)?;
    respond(call, node.run(vec![request], consistency, None).await.next().await)
}

/// Who a call's versions are credited to.
pub fn author(headers: &HeaderMap, peer: SocketAddr) -> Result<Arc<Author>, Refusal> {
    let header = |name| headers.get(name).map_or(&b""[..], |value| value.as_bytes().trim_ascii());
    let writer = match str::from_utf8(header("x-writer")) {
        Ok("") => peer.ip().to_canonical().to_string(),
        Ok(name) if name.len() <= limits::NAME_BYTES && !name.contains(char::is_control) => {
            name.to_owned()
        }
        _ => {
            return Err(Refusal::fixed(
                "ERR x-writer must be up to 1 KiB of text without control characters",
            ));
        }
    };
    let is_feed = match &header("x-origin").to_ascii_lowercase()[..] {
        b"cdc" => true,
        b"app" | b"" => false,
        _ => return Err(Refusal::fixed("ERR x-origin must be cdc or app")),
    };
    Ok(Arc::new(Author { writer: writer.into(), user: Bytes::new(), is_feed }))
}

/// The statuses that stand for a refusal.
pub fn statuses(refusal: &Refusal) -> (Code, StatusCode) {
    let Refusal(message) = refusal;
    match message.split(' ').next().unwrap_or_default() {
        "NOTFOUND" => (Code::NotFound, StatusCode::NOT_FOUND),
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
