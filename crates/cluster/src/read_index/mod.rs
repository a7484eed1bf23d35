//! The read fence: one round for all the reads that were waiting when the round began.
//!
//! A round shows that, at some moment after it began, a quorum had voted for no later leader. No
//! other leader can then have committed anything before the reads arrived, so this one's commit
//! index covers all that any client has seen. That is Raft's ReadIndex, and relies on no clock.
//!
//! openraft would do it with a heartbeat to every follower, through the cores of all. Here the
//! leader asks as few as make a quorum, and they answer from memory. A follower that asks the
//! leader is a witness itself, so among three nodes any read costs one round trip.

mod peer_stream;
mod quorum_check;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use asofkv_proto::internal as pb;
use asofkv_store::Timestamp;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};

use self::peer_stream::PeerStream;
use self::quorum_check::QuorumCheck;
pub use self::quorum_check::is_quorum;
use crate::config::RETRY_PAUSE;
use crate::error::Result;
use crate::node::Node;
use crate::raft::Leader;
use crate::types::{LeaderId, NodeId, Vote};
use crate::wire::Wire;

/// Beyond this, each caller waits with its one place in the next round.
const QUEUED_READERS: usize = 1024;
/// A round that takes longer is started again, in case its connection is what hangs.
const ROUND_TIMEOUT: Duration = Duration::from_secs(1);

pub type Reader = oneshot::Sender<Confirmed>;

#[derive(Clone, Copy)]
pub struct Confirmed {
    /// A read may go ahead once its node has applied this.
    pub index: u64,
    pub clock: Timestamp,
    leader: LeaderId,
}

pub struct ReadIndex {
    readers: mpsc::Sender<Reader>,
    is_down: AtomicBool,
}

impl ReadIndex {
    /// The receiver is for [`run`].
    pub fn new() -> (Self, mpsc::Receiver<Reader>) {
        let (readers, arrivals) = mpsc::channel(QUEUED_READERS);
        (Self { readers, is_down: false.into() }, arrivals)
    }

    /// Whether the latest rounds have failed for longer than an election takes.
    pub fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    /// Covers every write acknowledged before this call. Waits for as long as there is no quorum.
    pub async fn confirm(&self) -> Confirmed {
        let (reader, confirmed) = oneshot::channel();
        let _ = self.readers.send(reader).await;
        match confirmed.await {
            Ok(confirmed) => confirmed,
            Err(_) => std::future::pending().await,
        }
    }
}

pub async fn run(node: Arc<Node>, mut arrivals: mpsc::Receiver<Reader>) -> Result<()> {
    let (timing, mut readers, mut failing_since) = (node.config.timing, Vec::new(), None);
    let (mut leadership, mut rounds) = (node.leadership.clone(), Rounds::default());
    while !readers.is_empty() || arrivals.recv_many(&mut readers, QUEUED_READERS).await > 0 {
        // Commands that have already arrived would otherwise miss this round by microseconds.
        if rounds.was_shared {
            tokio::task::yield_now().await;
        }
        readers.extend(std::iter::from_fn(|| arrivals.try_recv().ok()));
        rounds.was_shared = readers.len() > 1;
        let confirmed = match leadership.current() {
            None => None,
            Some(leader) => tokio::select! {
                biased;
                round = timeout(timing.scale(ROUND_TIMEOUT), rounds.next(&node, &leader)) => round.ok().flatten(),
                () = leadership.ended(&leader) => None,
            },
        };
        failing_since = confirmed.is_none().then(|| failing_since.unwrap_or_else(Instant::now));
        node.read_index
            .is_down
            .store(failing_since.is_some_and(|at| at.elapsed() > timing.quorum_loss()), Relaxed);
        match confirmed {
            Some(confirmed) => readers.drain(..).for_each(|reader| _ = reader.send(confirmed)),
            None => {
                rounds = Rounds::default();
                sleep(RETRY_PAUSE).await;
                readers.retain(|reader| !reader.is_closed());
            }
        }
    }
    Ok(())
}

#[derive(Default)]
struct Rounds {
    quorum_check: QuorumCheck,
    to_leader: Option<PeerStream>,
    was_shared: bool,
}

impl Rounds {
    async fn next(&mut self, node: &Node, leader: &Leader) -> Option<Confirmed> {
        if leader.id.node_id == node.dir.node_id {
            let confirmed = as_leader(node)?;
            return self.quorum_check.confirm(node, confirmed.leader).await.then_some(confirmed);
        }
        self.to_leader.take_if(|stream| stream.to != leader.id.node_id);
        let stream = self.to_leader.get_or_insert_with(|| PeerStream::new(leader.id.node_id));
        let pb::ReadIndexResponse { index, clock, vote } =
            stream.ask(node, &leader.member, true).await?;
        let leader = Vote::from_required(vote).ok()?.leader_id;
        supports_leader(node.log.vote(), leader).then_some(Confirmed {
            index,
            clock: Timestamp(clock),
            leader,
        })
    }
}

fn supports_leader(vote: Option<Vote>, leader: LeaderId) -> bool {
    vote.is_none_or(|vote| vote.leader_id <= leader)
}

/// What the leader can say by itself. Its door is open once it has applied all of earlier terms.
fn as_leader(node: &Node) -> Option<Confirmed> {
    let leader = node.intake.leader().filter(|&leader| supports_leader(node.log.vote(), leader))?;
    // A follower can hear of a commit, and show it to a client, before this node's log does.
    let index = node.log.committed()?.index.max(node.network.announced_commit.load(Relaxed));
    Some(Confirmed { index, clock: node.vitals.clock.now(), leader })
}

/// A peer's request. `None` if it needs a leader with a quorum, and this node is none.
pub async fn answer(
    node: &Node,
    caller: NodeId,
    request: pb::ReadIndexRequest,
) -> Option<pb::ReadIndexResponse> {
    if !request.wants_index {
        return Some(pb::ReadIndexResponse {
            vote: node.log.vote().to_wire(),
            ..Default::default()
        });
    }
    node.network.note_clients_of(caller);
    let mut confirmed = as_leader(node)?;
    if !is_quorum(&node.membership(), &[caller, confirmed.leader.node_id]) {
        confirmed =
            timeout(node.config.timing.quorum_wait(), node.read_index.confirm()).await.ok()?;
    }
    let Confirmed { index, clock, leader } = confirmed;
    Some(pb::ReadIndexResponse {
        index,
        clock: clock.0,
        vote: Some(Vote::new(leader.term, leader.node_id).to_wire()),
    })
}
