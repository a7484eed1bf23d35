//! Middleware that checks that a gRPC call is meant for this cluster, and logs its caller in. Both
//! happen before the call's message is read.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use asofkv_commands::{Author, Refusal, RefusalKind};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{HeaderMap, HeaderValue, Request, Response};
use tonic::codegen::{BoxFuture, Service};
use tonic::server::NamedService;

use super::status;
use crate::Gateway;
use crate::api::pb::CLUSTER_ID_HEADER;
use crate::server::login::Right;

#[derive(Clone)]
pub struct Authenticated<S> {
    pub gateway: Arc<Gateway>,
    pub service: S,
}

impl<S: NamedService> NamedService for Authenticated<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> Service<Request<Body>> for Authenticated<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send>,
    S: Clone + Send + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Response<Body>, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let (Self { gateway, mut service }, (mut head, body)) =
            (self.clone(), request.into_parts());
        Box::pin(async move {
            let cluster_id = gateway.node.cluster_id().map(|id| format!("{id:016x}"));
            if let Err(refusal) = check_cluster(&head.headers, cluster_id.as_deref()) {
                return Ok(status(refusal).into_http());
            }
            let author = match head.extensions.get() {
                Some(&addresses) => gateway.author(&head.headers, addresses).await,
                None => Err(Refusal::BUG),
            };
            match author {
                Ok(author) => head.extensions.insert(author),
                Err(refusal) => return Ok(status(refusal).into_http()),
            };
            let mut response = service.call(Request::from_parts(head, body)).await?;
            if let Some(Ok(id)) = cluster_id.map(HeaderValue::try_from) {
                response.headers_mut().insert(CLUSTER_ID_HEADER, id);
            }
            Ok(response)
        })
    }
}

fn check_cluster(headers: &HeaderMap, own: Option<&str>) -> Result<(), Refusal> {
    match (headers.get(CLUSTER_ID_HEADER), own) {
        (Some(wanted), Some(own)) if !wanted.as_bytes().eq_ignore_ascii_case(own.as_bytes()) => {
            Err(Refusal::with_kind(
                RefusalKind::WrongCluster,
                format!(
                    "WRONGCLUSTER this node belongs to the cluster {own}, not to the one that the client \
                 began with; after a restore, discard what you have read and make a new client"
                ),
            ))
        }
        (Some(_), None) => Err(Refusal::fixed_with_kind(
            RefusalKind::Unavailable,
            "CLUSTERDOWN this node has not joined a cluster yet",
        )),
        _ => Ok(()),
    }
}

/// The caller that [`Authenticated`] has logged in.
pub fn author<T>(request: &tonic::Request<T>) -> Result<Arc<Author>, Status> {
    request.extensions().get().cloned().ok_or_else(|| status(Refusal::BUG))
}

/// Returns the request's message if its caller has this right.
pub async fn permitted<T>(
    gateway: &Gateway,
    right: Right,
    request: tonic::Request<T>,
) -> Result<T, Status> {
    let author = author(&request)?;
    gateway.require(right, &author).await.map(|()| request.into_inner()).map_err(status)
}
