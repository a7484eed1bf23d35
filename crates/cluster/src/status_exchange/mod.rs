//! Four times a second, every node asks every other for its clock, its room and its long reads.
//! So whichever leads next knows them already, and a node that does not answer counts for nothing.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use asofkv_proto::internal as pb;
use asofkv_store::Timestamp;
use futures_util::future::join_all;
use parking_lot::RwLock;
use tokio::time::{sleep, timeout};

use crate::admission::{Capacity, Minimum};
use crate::clock::{self, Clock, ClockGuard, Reading};
use crate::error::{Error, Result};
use crate::gc_pins::{self, GcPins};
use crate::membership::upgrade;
use crate::node::Node;
use crate::telemetry::Counters;
use crate::transport::TrafficClass;
use crate::types::{Member, NodeId, StoredMembership};

const INTERVAL: Duration = Duration::from_millis(250);
/// Until the clock is set, as no write is taken before.
const EAGER_INTERVAL: Duration = Duration::from_millis(25);
const ANSWER_TIMEOUT: Duration = Duration::from_millis(500);
/// A node that has been silent for this long is taken to be down.
const SILENCE: Duration = Duration::from_secs(3);

/// With the wait that starts again on hearing of it, still within five seconds of a quorum's loss.
const FRESH_QUORUM: Duration = Duration::from_millis(400);

const HANDOVER_INTERVAL: Duration = Duration::from_secs(3);

/// What the pulses have told this node, and what it tells the others.
#[derive(Default)]
pub struct Vitals {
    pub clock: Clock,
    pub gc_pins: GcPins,
    pub counters: Counters,
    pub is_leaving: AtomicBool,
    peer_statuses: RwLock<Arc<PeerStatuses>>,
}

/// The live nodes, as of the last round.
#[derive(Default)]
pub struct PeerStatuses {
    pub live: HashMap<NodeId, pb::NodeStatus>,
    /// The members that were asked, and are not among the live ones.
    pub silent: Vec<NodeId>,
    /// The log index that every member has applied; `None` while one is down.
    pub applied_by_all: Option<u64>,
    gc_pins: Vec<Timestamp>,
}

impl Vitals {
    pub fn peer_statuses(&self) -> Arc<PeerStatuses> {
        self.peer_statuses.read().clone()
    }

    /// When the oldest long read on any live node began.
    pub fn oldest_pin(&self, now: Timestamp) -> Option<Timestamp> {
        let peer_statuses = self.peer_statuses();
        let elsewhere =
            peer_statuses.gc_pins.iter().copied().filter(|&began| gc_pins::counts(began, now));
        elsewhere.chain(self.gc_pins.oldest(now)).min()
    }
}

/// What this node answers.
pub fn report(node: &Node) -> pb::NodeStatus {
    let progress = node.replica.progress();
    pb::NodeStatus {
        head_limit_bytes: node.replica.state().store.head_limit_bytes(),
        disk_room_bytes: node.free_disk.bytes(),
        oldest_pin: node.vitals.gc_pins.oldest(progress.time).map(|began| began.0),
        applied_index: progress.index.unwrap_or(0),
        disk_is_critical: node.free_disk.is_critical(),
        cluster_time: node.vitals.clock.trusted().map(|_| node.vitals.clock.now().0),
        is_leaving: node.vitals.is_leaving.load(Relaxed) || node.supervisor.is_damaged(),
        position: Some(node.log_storage.positions().own()),
        damage: node.reported_damage().into(),
        clock: clock::wall().0,
        build: Some(upgrade::own_build()),
        data_format: node.dir.format() as u32,
        quorum_age_ms: quorum_age(node).and_then(|age| age.as_millis().try_into().ok()),
    }
}

/// `None` unless this node leads and is able to take writes.
fn quorum_age(node: &Node) -> Option<Duration> {
    let age = node.group.quorum_age();
    age.filter(|_| node.vitals.clock.trusted().is_some() && !node.supervisor.is_damaged())
}

struct PeerReport {
    report: pb::NodeStatus,
    reading: Reading,
    name: String,
    is_voter: bool,
    at: Instant,
}

pub async fn run(node: Arc<Node>) -> Result<()> {
    let (mut reports, mut guard) = (Vec::<PeerReport>::new(), ClockGuard::default());
    let mut last_handover = None::<Instant>;
    loop {
        let membership = node.membership();
        let voters: Vec<_> = membership.voter_ids().collect();
        let asked =
            membership.nodes().map(|(id, member)| ask(&node, *id, member, voters.contains(id)));
        let answers = join_all(asked).await;
        let answers: Vec<_> = answers.into_iter().flatten().collect();
        let readings = answers.iter().filter(|answer| answer.is_voter).map(|answer| answer.reading);
        let readings: Vec<_> = readings.collect();

        reports.retain(|old| {
            old.at.elapsed() < node.config.timing.scale(SILENCE)
                && membership.get_node(&old.reading.node).is_some()
                && answers.iter().all(|new| new.reading.node != old.reading.node)
        });
        reports.extend(answers);
        let retired = &node.replica.state().members.retired;
        node.log_storage.positions().retain_peers(|peer| !retired.contains(peer));
        *node.vitals.peer_statuses.write() = Arc::new(peer_statuses(&reports, &membership));
        node.admission.update(capacity(&reports));
        if quorum_age(&node).is_some_and(|age| age < FRESH_QUORUM) {
            node.group.announce_quorum();
        }
        let with_good_clocks = guard.check(&node, &readings, voters.len());
        let may_hand_on = node.group.is_leader()
            && last_handover
                .is_none_or(|at| at.elapsed() > node.config.timing.scale(HANDOVER_INTERVAL));
        if may_hand_on
            && let Some((successor, reason)) = successor(&node, &reports, with_good_clocks)
        {
            tracing::warn!("handing leadership to {}, {reason}", successor.name);
            node.group.transfer_leader(successor.reading.node).await?;
            last_handover = Some(Instant::now());
        }
        let is_learner = !voters.is_empty() && !voters.contains(&node.dir.node_id);
        let can_wait = is_learner || node.vitals.clock.trusted().is_some();
        sleep(if can_wait { INTERVAL } else { EAGER_INTERVAL }).await;
    }
}

/// Who should lead instead of this node, and why. A leader that waits for its disk applies
/// nothing, so even deletes would hang, and yet it would keep its followers.
fn successor<'a>(
    node: &Node,
    reports: &'a [PeerReport],
    with_good_clocks: Option<Vec<NodeId>>,
) -> Option<(&'a PeerReport, &'static str)> {
    let reason = match with_good_clocks {
        Some(_) => "whose clock is sound",
        None if node.supervisor.is_damaged() => "whose data is not damaged",
        None if node.free_disk.is_critical() => "whose disk is not full",
        None => return None,
    };
    let fit = reports.iter().filter(|one| {
        let has_good_clock =
            with_good_clocks.as_ref().is_none_or(|ids| ids.contains(&one.reading.node));
        let is_another = one.reading.node != node.dir.node_id;
        let is_able = !one.report.disk_is_critical && !one.report.is_leaving;
        is_another && one.is_voter && has_good_clock && is_able
    });
    fit.max_by_key(|one| one.report.applied_index).map(|one| (one, reason))
}

/// `None` if it does not answer.
pub async fn report_of(node: &Node, id: NodeId, member: &Member) -> Option<pb::NodeStatus> {
    if id == node.dir.node_id {
        return Some(report(node));
    }
    let mut client = node.peers.client(id, member, TrafficClass::Control).ok()?;
    let answer =
        timeout(node.config.timing.scale(ANSWER_TIMEOUT), client.pulse(pb::StatusRequest {}))
            .await
            .ok()?;
    match answer.as_ref().map_err(tonic::Status::code) {
        Ok(report) => node.log_storage.positions().note_peer(id, report.get_ref().position),
        Err(tonic::Code::PermissionDenied) => node.note_removal(),
        Err(tonic::Code::DataLoss) => node.supervisor.report(&Error::rolled_back()),
        Err(_) => {}
    }
    answer.ok().map(tonic::Response::into_inner)
}

async fn ask(node: &Node, id: NodeId, member: &Member, is_voter: bool) -> Option<PeerReport> {
    let (sent, asked_at) = (clock::boot(), Instant::now());
    let report = report_of(node, id, member).await?;
    let quorum_age = report.quorum_age_ms.map(|ms| Duration::from_millis(ms.into()));
    if let Some(at) = quorum_age.and_then(|age| asked_at.checked_sub(age)) {
        let committed = node.group.log().committed().map(|id| id.index);
        let has_its_entries =
            committed >= Some(report.applied_index) && !node.supervisor.is_damaged();
        node.group.liveness().note_quorum(at, has_its_entries, node.replica.progress().index);
    }
    let [earliest, latest] =
        [clock::boot(), sent].map(|at| clock::offset_of(Timestamp(report.clock), at));
    let trusted = report.cluster_time.map(|time| clock::offset_of(Timestamp(time), clock::boot()));
    let reading = Reading { node: id, earliest, latest, trusted };
    Some(PeerReport { report, reading, name: member.name.clone(), is_voter, at: Instant::now() })
}

fn peer_statuses(reports: &[PeerReport], membership: &StoredMembership) -> PeerStatuses {
    let members = membership.nodes().map(|(&id, _)| id);
    let silent: Vec<_> =
        members.filter(|&id| reports.iter().all(|one| one.reading.node != id)).collect();
    let applied = reports.iter().map(|one| one.report.applied_index).min();
    PeerStatuses {
        live: reports.iter().map(|one| (one.reading.node, one.report.clone())).collect(),
        applied_by_all: applied.filter(|_| silent.is_empty()),
        silent,
        gc_pins: reports.iter().filter_map(|one| one.report.oldest_pin.map(Timestamp)).collect(),
    }
}

fn capacity(reports: &[PeerReport]) -> Option<Capacity> {
    let voters = || reports.iter().filter(|one| one.is_voter);
    let minimum = |bytes: fn(&pb::NodeStatus) -> u64| {
        voters().map(|one| Minimum { bytes: bytes(&one.report), node: one.name.clone() }).min()
    };
    Some(Capacity {
        for_heads: minimum(|report| report.head_limit_bytes)?,
        on_disk: minimum(|report| report.disk_room_bytes)?,
        disk_is_critical: voters().any(|one| one.report.disk_is_critical),
    })
}
