//! Four times a second, every node asks every other for its clock, its room and its long reads.
//! So whichever leads next knows them already, and a node that does not answer counts for nothing.

use std::sync::Arc;
use std::time::Duration;

use asofkv_proto::peer as pb;
use asofkv_store::Timestamp;
use futures_util::future::join_all;
use openraft::async_runtime::WatchReceiver;
use parking_lot::RwLock;
use tokio::time::{Instant, sleep, timeout};

use crate::claims::{self, Claims};
use crate::clock::{self, Clock, Comparison, Reading, Verdict};
use crate::error::{Error, Result};
use crate::node::Node;
use crate::room::{Room, Tightest};
use crate::transport::Lane;
use crate::types::{Member, NodeId};

const INTERVAL: Duration = Duration::from_millis(250);
/// Until the clock is set, as no write is taken before.
const EAGER_INTERVAL: Duration = Duration::from_millis(25);
const ANSWER_TIMEOUT: Duration = Duration::from_millis(500);
/// A node that has been silent for this long is taken to be down.
const SILENCE: Duration = Duration::from_secs(3);
/// A jump of every clock at once can fall in the middle of one round, but not of two.
const ROUNDS_OF_DOUBT: u32 = 2;
const HANDOVER_INTERVAL: Duration = Duration::from_secs(3);

/// What the pulses have told this node, and what it tells the others.
#[derive(Default)]
pub struct Vitals {
    pub clock: Clock,
    pub claims: Claims,
    outlook: RwLock<Arc<Outlook>>,
}

/// The live nodes, as of the last round.
#[derive(Default)]
pub struct Outlook {
    pub room: Option<Room>,
    /// The log index that every member has applied; `None` while one is down.
    pub applied_by_all: Option<u64>,
    claims: Vec<Timestamp>,
}

impl Vitals {
    pub fn outlook(&self) -> Arc<Outlook> {
        self.outlook.read().clone()
    }

    /// When the oldest long read on any live node began.
    pub fn oldest_claim(&self, now: Timestamp) -> Option<Timestamp> {
        let outlook = self.outlook();
        let elsewhere = outlook.claims.iter().copied().filter(|&began| claims::counts(began, now));
        elsewhere.chain(self.claims.oldest(now)).min()
    }
}

/// What this node answers.
pub fn report(node: &Node) -> pb::PulseResponse {
    let progress = node.replica.progress();
    pb::PulseResponse {
        head_limit_bytes: node.replica.state().store.head_limit_bytes(),
        disk_room_bytes: node.disk_room.bytes(),
        oldest_claim: node.vitals.claims.oldest(progress.time).map(|began| began.0),
        applied_index: progress.index.unwrap_or(0),
        clock: clock::wall().0,
    }
}

struct Heard {
    report: pb::PulseResponse,
    reading: Reading,
    name: String,
    is_voter: bool,
    at: Instant,
}

pub async fn run(node: Arc<Node>) -> Result<()> {
    let (mut heard, mut guard) = (Vec::<Heard>::new(), ClockGuard::default());
    loop {
        let membership = node.raft.server_metrics().borrow_watched().membership_config.clone();
        let voters: Vec<_> = membership.voter_ids().collect();
        let asked =
            membership.nodes().map(|(id, member)| ask(&node, *id, member, voters.contains(id)));
        let answers = join_all(asked).await;
        let members = answers.len();
        let answers: Vec<_> = answers.into_iter().flatten().collect();
        let readings = answers.iter().filter(|answer| answer.is_voter).map(|answer| answer.reading);
        let readings: Vec<_> = readings.collect();

        heard.retain(|old| {
            old.at.elapsed() < SILENCE
                && answers.iter().all(|new| new.reading.node != old.reading.node)
        });
        heard.extend(answers);
        *node.vitals.outlook.write() = Arc::new(outlook(&heard, members));
        if let Some(successor) = guard.check(&node, &readings, voters.len(), &heard) {
            tracing::warn!("handing leadership to {}, whose clock is sound", successor.name);
            node.raft
                .trigger()
                .transfer_leader(successor.reading.node)
                .await
                .map_err(Error::stopped)?;
        }
        sleep(if node.vitals.clock.trusted().is_some() { INTERVAL } else { EAGER_INTERVAL }).await;
    }
}

async fn ask(node: &Node, id: NodeId, member: &Member, is_voter: bool) -> Option<Heard> {
    let sent = clock::boot();
    let report = if id == node.replica.dir.node_id {
        report(node)
    } else {
        let mut client = node.peers.client(id, member, Lane::Control).ok()?;
        timeout(ANSWER_TIMEOUT, client.pulse(pb::PulseRequest {})).await.ok()?.ok()?.into_inner()
    };
    let [earliest, latest] =
        [clock::boot(), sent].map(|at| clock::offset_of(Timestamp(report.clock), at));
    let reading = Reading { node: id, earliest, latest };
    Some(Heard { report, reading, name: member.name.clone(), is_voter, at: Instant::now() })
}

fn outlook(heard: &[Heard], members: usize) -> Outlook {
    let tightest = |bytes: fn(&pb::PulseResponse) -> u64| {
        let voters = heard.iter().filter(|one| one.is_voter);
        voters.map(|one| Tightest { bytes: bytes(&one.report), node: one.name.clone() }).min()
    };
    let room =
        tightest(|report| report.head_limit_bytes).zip(tightest(|report| report.disk_room_bytes));
    let applied = heard.iter().map(|one| one.report.applied_index).min();
    Outlook {
        room: room.map(|(for_heads, on_disk)| Room { for_heads, on_disk }),
        applied_by_all: applied.filter(|_| heard.len() >= members),
        claims: heard.iter().filter_map(|one| one.report.oldest_claim.map(Timestamp)).collect(),
    }
}

#[derive(Default)]
struct ClockGuard {
    last_round: Option<Instant>,
    last_handover: Option<Instant>,
    rounds_of_doubt: u32,
}

impl ClockGuard {
    /// Sets the node's clock. Returns whom it should hand leadership to, if anyone.
    fn check<'a>(
        &mut self,
        node: &Node,
        readings: &[Reading],
        voters: usize,
        heard: &'a [Heard],
    ) -> Option<&'a Heard> {
        let clock = &node.vitals.clock;
        // From the round, so that a jump since then cannot make the node disagree with itself.
        let own =
            heard.iter().find(|one| one.reading.node == node.replica.dir.node_id)?.reading.earliest;
        let max_offset = node.replica.state().settings.max_offset;
        let comparison = Comparison {
            own,
            readings,
            voters,
            max_offset,
            log: clock::offset_of(node.replica.progress().time, clock::boot()),
            trusted: clock.trusted(),
            since_last_round: self
                .last_round
                .replace(Instant::now())
                .map_or(Duration::ZERO, |at| at.elapsed()),
        };
        let (offset, verdict) = comparison.judge();
        let offset = offset?;
        clock.trust(offset);

        let is_off =
            verdict != Verdict::Sound && Duration::from_nanos(own.abs_diff(offset)) > max_offset;
        self.note_doubt(is_off.then(|| own.saturating_sub(offset)));
        let Verdict::Outvoted(sound) = verdict else { return None };
        if self.rounds_of_doubt < ROUNDS_OF_DOUBT
            || !node.raft.is_leader()
            || self.last_handover.is_some_and(|at| at.elapsed() < HANDOVER_INTERVAL)
        {
            return None;
        }
        self.last_handover = Some(Instant::now());
        let candidates = heard.iter().filter(|one| sound.contains(&one.reading.node));
        candidates.max_by_key(|one| one.report.applied_index)
    }

    fn note_doubt(&mut self, error: Option<clock::Offset>) {
        const ROUNDS_BETWEEN_REMINDERS: u32 = 240;
        let before = self.rounds_of_doubt;
        self.rounds_of_doubt = error.map_or(0, |_| before.wrapping_add(1));
        match error {
            Some(error) if self.rounds_of_doubt % ROUNDS_BETWEEN_REMINDERS == ROUNDS_OF_DOUBT => {
                let (seconds, way) =
                    (error.abs_diff(0) as f64 / 1e9, if error > 0 { "ahead of" } else { "behind" });
                tracing::error!(
                    "this machine's clock has jumped or drifted {seconds:.3} s {way} the cluster's \
                     time, which is more than clock.max_offset; it is not used until it is set right"
                );
            }
            None if before >= ROUNDS_OF_DOUBT => {
                tracing::info!("this machine's clock is right again")
            }
            _ => {}
        }
    }
}
