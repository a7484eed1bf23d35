//! A session whose requests are numbered by an SDK client. This node runs it for as long as the
//! client sends its requests here.

use asofkv_commands::{Reply, Request};
use asofkv_store::Timestamp;
use futures_util::FutureExt;
use futures_util::future::{AbortHandle, abortable};
use tokio::sync::mpsc;

use super::queue::PendingBatch;
use super::{LeaderConnector, SessionTask, WriteOutcome};
use crate::environment::Env;

const QUEUED_BATCHES: usize = 64;

/// The position of some consecutive requests in their session.
#[derive(Clone, Copy)]
pub struct Numbering {
    pub first_sequence: u64,
    /// The client no longer waits for any request before this one.
    pub acknowledged: u64,
    /// A log time from before the client first sent any of these requests. It is `NEVER` on the
    /// first attempt.
    pub since: Timestamp,
}

/// Forwards one client's numbered requests to the leader. Dropping it stops the forwarding.
pub struct ClientSession {
    batches: mpsc::Sender<PendingBatch>,
    env: Env,
    task: AbortHandle,
}

impl Drop for ClientSession {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl ClientSession {
    pub(super) fn start(id: u64, connector: &LeaderConnector) -> Self {
        let env = connector.env.clone();
        let (batches, arrivals) = mpsc::channel(QUEUED_BATCHES);
        let (session, task) =
            abortable(SessionTask::new(id, connector, arrivals).run(connector.clone()));
        env.spawn(session.map(drop).boxed());
        Self { batches, env, task }
    }

    /// Queues the requests, whose numbers must be higher than all earlier ones. Returns a future
    /// for their replies.
    pub async fn submit(
        &self,
        numbering: Numbering,
        requests: Vec<Request>,
    ) -> impl Future<Output = Vec<Reply>> + use<> {
        let count = requests.len();
        let (pending, results) = PendingBatch::new(requests, self.env.now());
        let _ = self.batches.send(pending.numbered(numbering)).await;
        async move {
            let results = results.await.unwrap_or_else(|_| vec![WriteOutcome::Uncertain; count]);
            results.into_iter().map(WriteOutcome::into_reply).collect()
        }
    }
}
