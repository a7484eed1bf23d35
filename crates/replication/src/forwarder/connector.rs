//! Finds the leader and opens a stream to its proposer, in this process or over the network.

use std::sync::Arc;

use asofkv_commands::wire::Encoding;
use asofkv_store::Timestamp;
use futures_util::stream::{BoxStream, StreamExt};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use crate::apply::Replica;
use crate::environment::Env;
use crate::limits::RETRY_PAUSE;
use crate::network::{Messages, Network};
use crate::proposer::{Answer, Intake};
use crate::raft::{Leader, Leadership, Liveness};
use crate::sessions::ForwardedBatch;
use crate::timing::Timing;
use crate::types::NodeId;

const STREAM_BATCHES: usize = 16;

/// Opens a [`LeaderStream`] to whichever node leads.
#[derive(Clone)]
pub struct LeaderConnector {
    pub env: Env,
    pub node_id: NodeId,
    pub replica: Arc<Replica>,
    pub network: Arc<dyn Network>,
    pub intake: Arc<Intake>,
    pub leadership: Leadership,
    pub liveness: Arc<Liveness>,
    pub timing: Timing,
}

/// One session's open stream to the leader: requests go out, and answers come back.
pub struct LeaderStream {
    pub leader: Leader,
    pub batches: mpsc::Sender<ForwardedBatch>,
    pub answers: BoxStream<'static, Answer>,
    /// The log time that the leader reported when it accepted the stream.
    pub log_time: Timestamp,
}

impl LeaderConnector {
    /// Waits until a leader accepts a stream. No request is sent before that, so one that times out
    /// meanwhile has certainly not been applied.
    pub async fn connect(&self) -> LeaderStream {
        let mut leadership = self.leadership.clone();
        loop {
            let leader = leadership.wait_for(|_| true).await;
            tokio::select! {
                biased;
                stream = self.try_connect(&leader) => match stream {
                    Some(stream) => return stream,
                    None => self.env.sleep(RETRY_PAUSE).await,
                },
                () = leadership.ended(&leader) => {}
            }
        }
    }

    async fn try_connect(&self, leader: &Leader) -> Option<LeaderStream> {
        let (batches, outgoing) = mpsc::channel(STREAM_BATCHES);
        let outgoing = ReceiverStream::new(outgoing);
        let mut answers = if leader.id.node_id == self.node_id {
            self.intake.connect(outgoing)?.boxed()
        } else {
            // An upgrade can be finalized while the stream is open, so this asks for each batch.
            let replica = self.replica.clone();
            let outgoing = Messages::new(outgoing.map(move |batch: ForwardedBatch| {
                batch.into_wire(Encoding::of(replica.state().settings.features))
            }));
            let answers = self
                .network
                .peer(leader.id.node_id, &leader.member)
                .forward(outgoing)
                .await
                .ok()?;
            tokio_stream::StreamExt::map_while(answers, |answer| answer.ok()?.answer).boxed()
        };
        let Answer::Welcome(log_time) = answers.next().await? else { return None };
        Some(LeaderStream {
            leader: leader.clone(),
            batches,
            answers,
            log_time: Timestamp(log_time),
        })
    }
}
