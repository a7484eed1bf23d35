//! A long-lived stream of ReadIndex requests to one peer. A separate call for each request would
//! cost several times more.

use asofkv_proto::internal as pb;
use futures_util::StreamExt;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use crate::network::{Messages, Network, Responses};
use crate::types::{Member, NodeId};

const MAX_UNANSWERED: usize = 16;

/// A stream that opens at the first request, and again after a failure.
pub struct PeerStream {
    pub to: NodeId,
    open: Option<Open>,
}

struct Open {
    requests: mpsc::Sender<pb::ReadIndexRequest>,
    responses: Responses<pb::ReadIndexResponse>,
    /// The number of requests without a response. Responses to earlier rounds are skipped, because
    /// they prove nothing about the current one.
    unanswered: usize,
}

impl PeerStream {
    pub fn new(to: NodeId) -> Self {
        Self { to, open: None }
    }

    /// Sends a request and waits for its response. Returns `None` on any failure. It is safe to
    /// cancel.
    pub async fn ask(
        &mut self,
        network: &dyn Network,
        member: &Member,
        wants_index: bool,
    ) -> Option<pb::ReadIndexResponse> {
        if self.open.is_none() {
            let (requests, outgoing) = mpsc::channel(MAX_UNANSWERED);
            let outgoing = Messages::new(ReceiverStream::new(outgoing));
            let responses = network.peer(self.to, member).read_index(outgoing).await.ok()?;
            self.open = Some(Open { requests, responses, unanswered: 0 });
        }
        let response = self.open.as_mut()?.ask(pb::ReadIndexRequest { wants_index }).await;
        self.open.take_if(|_| response.is_none());
        response
    }
}

impl Open {
    async fn ask(&mut self, request: pb::ReadIndexRequest) -> Option<pb::ReadIndexResponse> {
        self.requests.try_send(request).ok()?;
        if self.unanswered >= MAX_UNANSWERED {
            return None;
        }
        self.unanswered += 1;
        loop {
            let response = self.responses.next().await?.ok()?;
            self.unanswered -= 1;
            if self.unanswered == 0 {
                return Some(response);
            }
        }
    }
}
