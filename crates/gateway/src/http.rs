//! HTTP: liveness and readiness.

use std::io;
use std::sync::Arc;

use asofkv_cluster::Node;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use tokio::net::TcpListener;

pub async fn serve(listener: TcpListener, node: Arc<Node>) -> io::Result<()> {
    let routes = Router::new().route("/healthz", get("ok\n")).route("/readyz", get(readiness));
    axum::serve(listener, routes.with_state(node)).await
}

async fn readiness(State(node): State<Arc<Node>>) -> (StatusCode, &'static str) {
    if node.is_ready().await {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "no quorum, or still catching up\n")
    }
}
