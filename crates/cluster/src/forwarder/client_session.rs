//! A session whose client numbers the requests, for as long as that client uses this node.

use asofkv_commands::{Reply, Request};
use asofkv_store::Timestamp;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::queue::Waiting;
use super::{Session, Written};
use crate::error::Result;
use crate::node::Node;

const QUEUED_ORDERS: usize = 64;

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
    orders: mpsc::Sender<Waiting>,
    /// Ends the task when dropped.
    _task: JoinSet<Result<()>>,
}

impl Node {
    pub fn client_session(&self, id: u64) -> ClientSession {
        let ((orders, arrivals), mut task) = (mpsc::channel(QUEUED_ORDERS), JoinSet::new());
        task.spawn(Session::new(id, &self.dialer, arrivals).run(self.dialer.clone()));
        ClientSession { orders, _task: task }
    }
}

impl ClientSession {
    /// Queues the requests, whose numbers must be higher than any before. What it returns gives
    /// their replies.
    pub async fn submit(
        &self,
        numbering: Numbering,
        requests: Vec<Request>,
    ) -> impl Future<Output = Vec<Reply>> + use<> {
        let count = requests.len();
        let (waiting, results) = Waiting::new(requests);
        let _ = self.orders.send(waiting.numbered(numbering)).await;
        async move {
            let results = results.await.unwrap_or_else(|_| vec![Written::Uncertain; count]);
            results.into_iter().map(Written::into_reply).collect()
        }
    }
}
