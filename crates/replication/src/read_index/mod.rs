//! ReadIndex: linearizable reads without a log entry (section 6.4 of Ongaro's dissertation on
//! Raft).
//!
//! One round serves all the reads that were waiting when it began. It shows that, at some moment
//! after it began, a quorum had voted for no later leader. No other leader can then have committed
//! anything before those reads arrived, so this leader's commit index covers everything that any
//! client has seen. The proof relies on no clock.
//!
//! openraft's own version sends a heartbeat to every follower, through every node's Raft task. Here
//! the leader asks only as many voters as make a quorum, and they answer from memory. A follower
//! that asks the leader counts towards the quorum itself, so among three nodes a read costs one
//! round trip.

mod peer_stream;
mod quorum_check;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use asofkv_proto::internal as pb;
use asofkv_store::Timestamp;
use tokio::sync::{mpsc, oneshot};

use self::peer_stream::PeerStream;
use self::quorum_check::{QuorumCheck, supports_leader};
use crate::environment::Env;
use crate::error::Result;
use crate::host::Host;
use crate::limits::RETRY_PAUSE;
use crate::log::Log;
use crate::network::Network;
use crate::proposer::Intake;
use crate::quorum::is_quorum;
use crate::raft::{Leader, Leadership, Raft, RaftClient, latest_membership};
use crate::supervisor::Supervisor;
use crate::timing::Timing;
use crate::types::{LeaderId, NodeId, Vote};
use crate::wire::Wire;

/// The capacity of the queue of readers. When it is full, further readers wait to be added.
const QUEUED_READERS: usize = 1024;
/// On a busy node, a round yields to the other tasks for as long as they bring more readers, but at
/// most this often.
const GATHERING_YIELDS: usize = 4;
/// A round that takes longer is started again on a new stream, in case the old one hangs.
const ROUND_TIMEOUT: Duration = Duration::from_secs(1);

type Reader = oneshot::Sender<Confirmed>;

/// The result of a round.
#[derive(Clone, Copy)]
pub struct Confirmed {
    /// A read may go ahead once its node has applied this log index.
    pub index: u64,
    /// The leader's clock, by which the read decides what has expired.
    pub clock: Timestamp,
    leader: LeaderId,
}

/// What a round consults.
pub struct ReadIndexParts {
    pub env: Env,
    pub timing: Timing,
    pub raft: Raft,
    pub client: RaftClient,
    pub log: Log,
    pub intake: Arc<Intake>,
    pub host: Arc<dyn Host>,
    pub network: Arc<dyn Network>,
}

/// Runs the rounds for this node's reads, and answers those of its peers.
pub struct ReadIndex {
    parts: ReadIndexParts,
    readers: mpsc::Sender<Reader>,
    is_down: AtomicBool,
}

/// What one round leaves for the next.
#[derive(Default)]
struct Rounds {
    quorum_check: QuorumCheck,
    to_leader: Option<PeerStream>,
    /// Whether the last round had more than one reader.
    was_shared: bool,
}

impl ReadIndex {
    pub fn start(
        parts: ReadIndexParts,
        leadership: Leadership,
        supervisor: &Supervisor,
    ) -> Arc<Self> {
        let (readers, arrivals) = mpsc::channel(QUEUED_READERS);
        let read_index = Arc::new(Self { parts, readers, is_down: false.into() });
        supervisor.spawn("ReadIndex task", read_index.clone().run(leadership, arrivals));
        read_index
    }

    /// Whether rounds have been failing for longer than an election takes.
    pub fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    /// Returns an index that covers every write acknowledged before this call. It waits for as long
    /// as there is no quorum.
    pub async fn confirm(&self) -> Confirmed {
        let (reader, confirmed) = oneshot::channel();
        let _ = self.readers.send(reader).await;
        match confirmed.await {
            Ok(confirmed) => confirmed,
            Err(_) => std::future::pending().await,
        }
    }

    /// Answers a peer. Returns `None` if it asks for an index and this node leads no quorum.
    pub async fn answer(
        &self,
        caller: NodeId,
        request: pb::ReadIndexRequest,
    ) -> Option<pb::ReadIndexResponse> {
        let ReadIndexParts { env, timing, raft, client, log, .. } = &self.parts;
        if !request.wants_index {
            return Some(pb::ReadIndexResponse {
                vote: log.vote().to_wire(),
                ..Default::default()
            });
        }
        client.pacer.note_clients_of(caller);
        let mut confirmed = self.as_leader()?;
        if !is_quorum(&latest_membership(raft), &[caller, confirmed.leader.node_id]) {
            confirmed = env.timeout(timing.quorum_wait(), self.confirm()).await?;
        }
        let Confirmed { index, clock, leader } = confirmed;
        let vote = Vote::new(leader.term, leader.node_id);
        Some(pb::ReadIndexResponse { index, clock: clock.0, vote: Some(vote.to_wire()) })
    }

    async fn run(
        self: Arc<Self>,
        mut leadership: Leadership,
        mut arrivals: mpsc::Receiver<Reader>,
    ) -> Result<()> {
        let ReadIndexParts { env, timing, .. } = &self.parts;
        let (mut readers, mut rounds, mut failing_since) = (Vec::new(), Rounds::default(), None);
        while !readers.is_empty() || arrivals.recv_many(&mut readers, QUEUED_READERS).await > 0 {
            // Commands that have already arrived would otherwise miss this round by microseconds.
            for _ in 0..if rounds.was_shared { GATHERING_YIELDS } else { 0 } {
                tokio::task::yield_now().await;
                if arrivals.is_empty() {
                    break;
                }
                readers.extend(std::iter::from_fn(|| arrivals.try_recv().ok()));
            }
            readers.extend(std::iter::from_fn(|| arrivals.try_recv().ok()));
            rounds.was_shared = readers.len() > 1;
            let confirmed = match leadership.current() {
                None => None,
                Some(leader) => {
                    let round = self.round(&mut rounds, &leader);
                    tokio::select! {
                        biased;
                        round = env.timeout(timing.scale(ROUND_TIMEOUT), round) => round.flatten(),
                        () = leadership.ended(&leader) => None,
                    }
                }
            };
            failing_since = confirmed.is_none().then(|| failing_since.unwrap_or_else(|| env.now()));
            let is_down = failing_since.is_some_and(|at| env.since(at) > timing.quorum_loss());
            self.is_down.store(is_down, Relaxed);
            match confirmed {
                Some(confirmed) => readers.drain(..).for_each(|reader| _ = reader.send(confirmed)),
                None => {
                    rounds = Rounds::default();
                    env.sleep(RETRY_PAUSE).await;
                    readers.retain(|reader| !reader.is_closed());
                }
            }
        }
        Ok(())
    }

    async fn round(&self, rounds: &mut Rounds, leader: &Leader) -> Option<Confirmed> {
        let ReadIndexParts { env, raft, log, network, .. } = &self.parts;
        if leader.id.node_id == *raft.node_id() {
            let (confirmed, membership) = (self.as_leader()?, latest_membership(raft));
            let check = rounds.quorum_check.confirm(env, &**network, &membership, confirmed.leader);
            return check.await.then_some(confirmed);
        }
        rounds.to_leader.take_if(|stream| stream.to != leader.id.node_id);
        let stream = rounds.to_leader.get_or_insert_with(|| PeerStream::new(leader.id.node_id));
        let pb::ReadIndexResponse { index, clock, vote } =
            stream.ask(&**network, &leader.member, true).await?;
        // The leader counted this node towards its quorum. That is valid only if this node has
        // voted for no later leader.
        let leader = Vote::from_required(vote).ok()?.leader_id;
        supports_leader(log.vote(), leader).then_some(Confirmed {
            index,
            clock: Timestamp(clock),
            leader,
        })
    }

    /// Returns what the leader knows without asking anyone. Its intake opens only once it has
    /// applied every entry of earlier terms.
    fn as_leader(&self) -> Option<Confirmed> {
        let ReadIndexParts { client, log, intake, host, .. } = &self.parts;
        let leader = intake.leader().filter(|&leader| supports_leader(log.vote(), leader))?;
        // A follower can hear of a commit, and show it to a client, before this node's log does.
        let index = log.committed()?.index.max(client.announced_commit.load(Relaxed));
        Some(Confirmed { index, clock: host.now(), leader })
    }
}
