//! What the three protocols share: the [`Gateway`], listeners, TLS, logins and telemetry.

pub mod listener;
pub mod login;
pub mod telemetry;
pub mod tls;

use std::sync::Arc;
use std::time::Duration;

use asofkv_cluster::Node;
use asofkv_commands::acl::PasswordHash;
use asofkv_commands::{Refusal, RefusalKind};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::telemetry::Sampler;
use self::tls::Tls;

/// Longer than any request waits for a quorum.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) const STOPPING: Refusal =
    Refusal::of(RefusalKind::Unavailable, "CLUSTERDOWN this node is stopping; try another");

pub struct Options {
    /// The default user's, on this node.
    pub password: Option<PasswordHash>,
    pub tls: Option<Tls>,
    /// For requests that bring no trace of their own. `None` if spans go nowhere.
    pub traces_per_second: Option<u32>,
    /// The body of `/metrics`. It may block.
    pub render_metrics: Box<dyn Fn() -> String + Send + Sync>,
}

/// What the three protocols share.
pub struct Gateway {
    pub(crate) node: Arc<Node>,
    pub(crate) options: Options,
    pub(crate) sampler: Sampler,
    pub(crate) draining: CancellationToken,
    /// What a drain waits for.
    pub(crate) connections: TaskTracker,
}

impl Gateway {
    pub fn new(node: Arc<Node>, options: Options) -> Arc<Self> {
        let sampler = Sampler::new(options.traces_per_second);
        let (draining, connections) = Default::default();
        Arc::new(Self { node, options, sampler, draining, connections })
    }

    /// Takes no more connections, and closes each once it has answered what it has begun.
    pub async fn drain(&self) {
        self.draining.cancel();
        self.connections.close();
        let _ = tokio::time::timeout(DRAIN_TIMEOUT, self.connections.wait()).await;
    }
}
