//! Logs each call in before its message is read.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use asofkv_commands::Refusal;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::codegen::{BoxFuture, Service};
use tonic::server::NamedService;

use crate::Gateway;
use crate::api::pb::asof_kv_server::{AsofKvServer, SERVICE_NAME};

#[derive(Clone)]
pub struct Guard {
    pub gateway: Arc<Gateway>,
    pub service: AsofKvServer<super::Service>,
}

impl NamedService for Guard {
    const NAME: &'static str = SERVICE_NAME;
}

impl Service<Request<Body>> for Guard {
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
            let author = match head.extensions.get() {
                Some(&ends) => gateway.author(&head.headers, ends).await,
                None => Err(Refusal::BUG),
            };
            match author {
                Ok(author) => head.extensions.insert(author),
                Err(refusal) => return Ok(super::status(refusal).into_http()),
            };
            service.call(Request::from_parts(head, body)).await
        })
    }
}
