//! The read fence: one round to the leader, and from it to a quorum, for all the reads that were
//! waiting when the round began.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use asofkv_proto::peer as pb;
use openraft::ReadPolicy;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};

use crate::config::{QUORUM_LOSS, RETRY_PAUSE};
use crate::error::{Alarm, Result};
use crate::leadership::{Leader, Leadership};
use crate::pulse::Vitals;
use crate::transport::{Lane, Peers};
use crate::types::Raft;

/// Beyond this, each caller waits with its one place in the next round.
const QUEUED_READERS: usize = 1024;
/// A round that takes longer is started again, in case its connection is what hangs.
const ROUND_TIMEOUT: Duration = Duration::from_secs(1);

type Reader = oneshot::Sender<pb::FenceResponse>;

pub struct Fence {
    readers: mpsc::Sender<Reader>,
    is_down: Arc<AtomicBool>,
}

struct Rounds {
    raft: Raft,
    peers: Arc<Peers>,
    vitals: Arc<Vitals>,
    is_down: Arc<AtomicBool>,
}

impl Fence {
    pub fn start(
        raft: Raft,
        peers: Arc<Peers>,
        vitals: Arc<Vitals>,
        leadership: Leadership,
        alarm: &Alarm,
    ) -> Self {
        let (readers, arrivals) = mpsc::channel(QUEUED_READERS);
        let is_down = Arc::<AtomicBool>::default();
        alarm.spawn(
            "read fence",
            Rounds { raft, peers, vitals, is_down: is_down.clone() }.run(arrivals, leadership),
        );
        Self { readers, is_down }
    }

    /// Whether the latest rounds have failed for longer than an election takes.
    pub fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    /// An index that covers every write acknowledged before this call, and the leader's clock.
    /// Waits for as long as there is no quorum.
    pub async fn confirm(&self) -> pb::FenceResponse {
        let (reader, confirmed) = oneshot::channel();
        let _ = self.readers.send(reader).await;
        match confirmed.await {
            Ok(confirmed) => confirmed,
            Err(_) => std::future::pending().await,
        }
    }
}

impl Rounds {
    async fn run(
        self,
        mut arrivals: mpsc::Receiver<Reader>,
        mut leadership: Leadership,
    ) -> Result<()> {
        let (mut readers, mut failing_since) = (Vec::new(), None);
        while !readers.is_empty() || arrivals.recv_many(&mut readers, QUEUED_READERS).await > 0 {
            readers.extend(std::iter::from_fn(|| arrivals.try_recv().ok()));
            let confirmed = match leadership.current() {
                None => None,
                Some(leader) => tokio::select! {
                    round = timeout(ROUND_TIMEOUT, self.ask(&leader)) => round.ok().flatten(),
                    () = leadership.ended(&leader) => None,
                },
            };
            failing_since = confirmed.is_none().then(|| failing_since.unwrap_or_else(Instant::now));
            self.is_down.store(failing_since.is_some_and(|at| at.elapsed() > QUORUM_LOSS), Relaxed);
            match confirmed {
                Some(confirmed) => readers.drain(..).for_each(|reader| _ = reader.send(confirmed)),
                None => {
                    sleep(RETRY_PAUSE).await;
                    readers.retain(|reader| !reader.is_closed());
                }
            }
        }
        Ok(())
    }

    async fn ask(&self, leader: &Leader) -> Option<pb::FenceResponse> {
        if leader.id.node_id == *self.raft.node_id() {
            self.vitals.clock.trusted()?;
            let confirmed = self.raft.get_read_linearizer(ReadPolicy::ReadIndex).await.ok()?;
            Some(pb::FenceResponse {
                index: confirmed.read_log_id().index(),
                clock: self.vitals.clock.now().0,
            })
        } else {
            let mut client =
                self.peers.client(leader.id.node_id, &leader.member, Lane::Control).ok()?;
            client.fence(pb::FenceRequest {}).await.ok().map(tonic::Response::into_inner)
        }
    }
}
