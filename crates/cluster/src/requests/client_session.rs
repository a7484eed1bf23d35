//! The writes of an SDK client, which numbers them itself so that it can retry on another node.

use std::sync::Arc;

use asofkv_commands::{Reply, Request};
use asofkv_replication::Numbering;

use super::Executor;

/// Dropping it stops the forwarding of its writes.
pub struct ClientSession {
    executor: Arc<Executor>,
    forwarded: asofkv_replication::ClientSession,
}

impl ClientSession {
    pub(crate) fn open(executor: Arc<Executor>, id: u64) -> Self {
        Self { forwarded: executor.group.client_session(id), executor }
    }

    /// Queues the requests, whose numbers must be higher than all earlier ones. Returns a future
    /// for their replies.
    pub async fn submit(
        &self,
        numbering: Numbering,
        requests: Vec<Request>,
    ) -> impl Future<Output = Vec<Reply>> + use<> {
        let erasing = requests.iter().any(Request::erases).then(|| self.executor.clone());
        let written = self.forwarded.submit(numbering, requests).await;
        async move {
            let replies = written.await;
            if let Some(executor) = erasing {
                Box::pin(executor.wait_until_applied_everywhere()).await;
            }
            replies
        }
    }
}
