//! HTTP: JSON in and out. `openapi.json` describes the routes.

mod entry;
mod input;
mod keys;
mod metrics;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use asofkv_cluster::Node;
use asofkv_commands::Refusal;
use axum::extract::{ConnectInfo, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::api;
use crate::listener::Limited;

/// For a request's head, and so also for how long an idle connection keeps its place.
const HEAD_TIMEOUT: Duration = Duration::from_secs(60);

pub async fn serve(
    listener: TcpListener,
    node: Arc<Node>,
    max_connections: usize,
) -> io::Result<()> {
    let (listener, routes) = (Limited::new(listener, max_connections), routes().with_state(node));
    let mut server = hyper::server::conn::http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).half_close(true);
    loop {
        let (connection, peer) = listener.accept().await;
        let service = tower_layer::Layer::layer(&Extension(ConnectInfo(peer)), routes.clone());
        tokio::spawn(
            server.serve_connection(TokioIo::new(connection), TowerToHyperService::new(service)),
        );
    }
}

fn routes() -> Router<Arc<Node>> {
    let key = get(keys::get).put(keys::put).post(keys::cas).delete(keys::delete);
    let openapi = ([(CONTENT_TYPE, "application/json")], include_str!("openapi.json"));
    Router::new()
        .route("/v1/kv", get(keys::list))
        .route("/v1/kv/", get(keys::list))
        .route("/v1/kv/{*key}", key)
        .route("/v1/admin/history/{*key}", get(keys::history))
        .route("/v1/admin/sweep", post(keys::sweep))
        .route("/openapi.json", get(openapi))
        .route("/metrics", get(metrics::metrics))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/", get(Html(include_str!("index.html"))))
        .fallback(async || Failure::new(StatusCode::NOT_FOUND, "no such route; see /openapi.json"))
        .method_not_allowed_fallback(async || Failure::method_not_allowed())
}

async fn readiness(State(node): State<Arc<Node>>) -> (StatusCode, &'static str) {
    if node.is_ready().await {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "no quorum, or still catching up\n")
    }
}

pub struct Json(StatusCode, Value);

impl IntoResponse for Json {
    fn into_response(self) -> Response {
        let headers = [(CONTENT_TYPE, "application/json"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
        (self.0, headers, format!("{}\n", self.1)).into_response()
    }
}

pub struct Failure(StatusCode, Refusal);

impl Failure {
    fn new(status: StatusCode, problem: impl std::fmt::Display) -> Self {
        Self(status, Refusal::new(format!("ERR {problem}")))
    }

    fn bad(problem: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, problem)
    }

    fn method_not_allowed() -> Self {
        Self::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "this route does not take that method; see /openapi.json",
        )
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self(api::statuses(&refusal).1, refusal)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        ([("x-outcome", api::outcome(&self.1))], Json(self.0, json!({ "error": self.1.0 })))
            .into_response()
    }
}
