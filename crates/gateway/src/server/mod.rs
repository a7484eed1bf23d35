//! What the three protocols share: the [`Gateway`], listeners, TLS, logins and telemetry.

pub mod listener;
pub mod login;
pub mod proxy;
pub mod security;
pub mod telemetry;
pub mod tls;

use std::sync::Arc;
use std::time::Duration;

use asofkv_cluster::Node;
use asofkv_commands::{Refusal, RefusalKind};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::proxy::Proxies;
use self::security::ClientSecurity;
use self::telemetry::Sampler;

/// This is longer than any request waits for a quorum.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) const STOPPING: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Unavailable,
    "CLUSTERDOWN this node is stopping; try another",
);

pub struct Options {
    pub security: Arc<ClientSecurity>,
    pub proxies: Proxies,
    /// How many requests without a trace of their own are sampled each second. It is `None` if
    /// traces are not exported.
    pub traces_per_second: Option<u32>,
    /// Renders the body of `/metrics`. It may block.
    pub render_metrics: Box<dyn Fn() -> String + Send + Sync>,
}

/// The state that RESP, gRPC and HTTP share.
pub struct Gateway {
    pub(crate) node: Arc<Node>,
    pub(crate) options: Options,
    pub(crate) sampler: Sampler,
    pub(crate) draining: CancellationToken,
    /// The open connections, which a drain waits for.
    pub(crate) connections: TaskTracker,
}

impl Gateway {
    pub fn new(node: Arc<Node>, options: Options) -> Arc<Self> {
        let sampler = Sampler::new(options.traces_per_second);
        let (draining, connections) = Default::default();
        Arc::new(Self { node, options, sampler, draining, connections })
    }

    /// Stops accepting connections, and closes each open one once it has answered the requests that
    /// it has begun.
    pub async fn drain(&self) {
        self.draining.cancel();
        self.connections.close();
        let _ = tokio::time::timeout(DRAIN_TIMEOUT, self.connections.wait()).await;
    }
}
