//! The HTTP server: the JSON API, the console, metrics and health checks. `openapi.json` describes
//! the routes.

mod cluster;

mod entry;
mod erase;
mod history;
mod input;
mod keys;
mod revert;
mod undo;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use asofkv_cluster::Listener;
use asofkv_commands::Refusal;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS};
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::routing::{get, post, put};
use axum::{Extension, Router};
use futures_util::StreamExt;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use serde_json::{Value, json};

use crate::server::listener;
use crate::server::tls::Acceptor;
use crate::{Gateway, api, console};

/// The timeout for a request's headers. It is therefore also how long an idle connection stays
/// open.
const HEAD_TIMEOUT: Duration = Duration::from_secs(60);

/// Serves HTTP until the gateway drains.
pub async fn serve(listener: Box<dyn Listener>, gateway: Arc<Gateway>, max_connections: usize) {
    let (tls, routes) = (
        Acceptor::new(gateway.options.security.clone(), Some("http/1.1")),
        routes().with_state(gateway.clone()),
    );
    let mut server = hyper::server::conn::http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).half_close(true);

    let connections =
        listener::connections(listener, gateway.options.proxies.clone(), tls, max_connections);
    let mut connections = pin!(connections.take_until(gateway.draining.cancelled()));
    while let Some(connection) = connections.next().await {
        let service = tower_layer::Layer::layer(&Extension(connection.addresses), routes.clone());
        let served =
            server.serve_connection(TokioIo::new(connection), TowerToHyperService::new(service));
        let draining = gateway.draining.child_token();
        gateway.connections.spawn(async move {
            let mut served = pin!(served);
            if draining.run_until_cancelled(served.as_mut()).await.is_none() {
                served.as_mut().graceful_shutdown();
                let _ = served.await;
            }
        });
    }
}

/// Each route under `/v1` takes an `Input`, which requires a login. The other routes show no user's
/// data.
fn routes() -> Router<Arc<Gateway>> {
    let key = get(keys::get).put(keys::put).post(keys::cas).delete(keys::delete);
    let openapi = ([(CONTENT_TYPE, "application/json")], include_str!("openapi.json"));
    Router::new()
        .route("/v1/kv", get(keys::list))
        .route("/v1/kv/", get(keys::list))
        .route("/v1/kv/{*key}", key)
        .route("/v1/entries", get(history::entries))
        .route("/v1/versions", get(history::versions))
        .route("/v1/members", get(history::members))
        .route("/v1/changes", get(history::changes))
        .route("/v1/activity", get(history::activity))
        .route("/v1/time", get(history::time))
        .route("/v1/revert", get(revert::preview).post(revert::apply))
        .route("/v1/undo", get(undo::preview).post(undo::apply))
        .route("/v1/cluster", get(cluster::status))
        .route("/v1/admin/retention", get(cluster::retention))
        .route("/v1/admin/holds/{name}", put(cluster::hold).delete(cluster::release))
        .route("/v1/admin/history/{*key}", get(keys::history))
        .route("/v1/admin/erase", get(erase::progress).post(erase::apply))
        .route("/v1/admin/sweep", post(keys::sweep))
        .route("/openapi.json", get(openapi))
        .route("/metrics", get(metrics))
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .merge(console::routes())
        .fallback(async || Failure::new(StatusCode::NOT_FOUND, "no such route; see /openapi.json"))
        .method_not_allowed_fallback(async || Failure::method_not_allowed())
}

async fn readiness(State(gateway): State<Arc<Gateway>>) -> (StatusCode, &'static str) {
    if gateway.node.is_ready().await {
        (StatusCode::OK, "ready\n")
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, "no quorum, still catching up or forming, or stopping\n")
    }
}

async fn metrics(State(gateway): State<Arc<Gateway>>) -> Result<impl IntoResponse, Failure> {
    let text = tokio::task::spawn_blocking(move || (gateway.options.render_metrics)()).await;
    let format = [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
    Ok((format, text.map_err(|_| Refusal::BUG)?))
}

pub struct Json(StatusCode, Value);

type Answer = Result<Json, Failure>;

impl Json {
    /// A page of a listing. It has a `cursor` field unless it is the last page.
    fn page(mut page: Value, cursor: String) -> Self {
        if !cursor.is_empty() {
            page["cursor"] = cursor.into();
        }
        Self(StatusCode::OK, page)
    }
}

impl IntoResponse for Json {
    fn into_response(self) -> Response {
        let headers = [
            (CONTENT_TYPE, "application/json"),
            (X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (CACHE_CONTROL, "no-store"),
        ];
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
        let challenge = (WWW_AUTHENTICATE, r#"Basic realm="AsofKV", charset="UTF-8""#);
        let challenge = AppendHeaders((self.0 == StatusCode::UNAUTHORIZED).then_some(challenge));
        let outcome = [("x-outcome", api::outcome(&self.1))];
        (outcome, challenge, Json(self.0, json!({ "error": self.1.text }))).into_response()
    }
}
