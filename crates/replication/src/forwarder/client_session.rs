//! A session whose client numbers the requests, for as long as that client uses this node.

use asofkv_commands::{Reply, Request};
use asofkv_store::Timestamp;
use futures_util::FutureExt;
use futures_util::future::{AbortHandle, abortable};
use tokio::sync::mpsc;

use super::queue::PendingBatch;
use super::{LeaderConnector, SessionTask, WriteOutcome};
use crate::environment::Env;

const QUEUED_BATCHES: usize = 64;

/// Where some consecutive requests stand in their session.
#[derive(Clone, Copy)]
pub struct Numbering {
    pub first_sequence: u64,
    /// The client no longer waits for any request before this one.
    pub acknowledged: u64,
    /// A log time from before the client first sent any of them; `NEVER` if that is now.
    pub since: Timestamp,
}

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

    /// Queues the requests, whose numbers must be higher than any before. What it returns gives
    /// their replies.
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
