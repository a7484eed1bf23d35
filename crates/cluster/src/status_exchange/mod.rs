//! The status exchange. Four times a second, every node asks every member for its clock, its free
//! capacity and its oldest GC pin.
//!
//! Followers ask too, so a new leader already has all that it needs. The answers set the cluster's
//! clock, feed admission control, and make a leader that is unfit hand over leadership. A member
//! that does not answer is left out of all of these.

mod handover;
mod reporter;
mod statuses;

use std::sync::Arc;
use std::time::{Duration, Instant};

use asofkv_proto::internal as pb;
use asofkv_replication::{Member, NodeId, Result, StoredMembership};
use asofkv_store::Timestamp;
use futures_util::future::join_all;
use tokio::time::sleep;

pub use self::reporter::StatusReporter;
pub use self::statuses::{LatestStatuses, PeerStatuses};
use crate::admission::{AdmissionControl, Capacity, Minimum};
use crate::clock::{self, ClockGuard, Reading};

const INTERVAL: Duration = Duration::from_millis(250);
/// The interval until the clock is set, because no write is taken before that.
const EAGER_INTERVAL: Duration = Duration::from_millis(25);
/// A member that has been silent for this long is taken to be down.
const SILENCE: Duration = Duration::from_secs(3);
/// A leader announces only a quorum that is this recent. On a follower of release 0.1.0, a
/// request's wait starts again at each announcement, and must still end within five seconds of the
/// quorum's loss.
const FRESH_QUORUM: Duration = Duration::from_millis(400);
/// The pause between two attempts to hand over leadership.
const HANDOVER_INTERVAL: Duration = Duration::from_secs(3);

/// The task that runs the exchange.
pub struct StatusExchange {
    pub reporter: Arc<StatusReporter>,
    pub statuses: Arc<LatestStatuses>,
    pub admission: Arc<AdmissionControl>,
}

/// One member's latest answer.
struct Answer {
    id: NodeId,
    name: String,
    is_voter: bool,
    status: pb::NodeStatus,
    reading: Reading,
    at: Instant,
}

impl StatusExchange {
    pub async fn run(self) -> Result<()> {
        let StatusReporter { group, clock, .. } = &*self.reporter;
        let (me, timing) = (group.node_id(), group.timing());
        let (mut live, mut guard) = (Vec::<Answer>::new(), ClockGuard::default());
        let mut last_handover = None::<Instant>;
        loop {
            let membership = group.membership();
            let voters: Vec<_> = membership.voter_ids().collect();
            let asked =
                membership.nodes().map(|(id, member)| self.ask(*id, member, voters.contains(id)));
            let answers: Vec<_> = join_all(asked).await.into_iter().flatten().collect();
            let readings: Vec<_> =
                answers.iter().filter(|it| it.is_voter).map(|it| it.reading).collect();

            live.retain(|old| {
                old.at.elapsed() < timing.scale(SILENCE)
                    && membership.get_node(&old.id).is_some()
                    && answers.iter().all(|new| new.id != old.id)
            });
            live.extend(answers);
            self.publish(&live, &membership);

            let with_good_clocks = guard.check(clock, group.replica(), me, &readings, voters.len());
            if group.is_leader()
                && last_handover.is_none_or(|at| at.elapsed() > timing.scale(HANDOVER_INTERVAL))
                && let Some((successor, reason)) =
                    handover::successor(me, &self.reporter.own_status(), &live, with_good_clocks)
            {
                tracing::warn!("handing leadership to {}, {reason}", successor.name);
                group.transfer_leader(successor.id).await?;
                last_handover = Some(Instant::now());
            }
            let is_learner = !voters.is_empty() && !voters.contains(&me);
            let can_wait = is_learner || clock.trusted().is_some();
            sleep(if can_wait { INTERVAL } else { EAGER_INTERVAL }).await;
        }
    }

    /// Asks one member, and notes any sign of a quorum in its answer.
    async fn ask(&self, id: NodeId, member: &Member, is_voter: bool) -> Option<Answer> {
        let StatusReporter { group, health, clock, .. } = &*self.reporter;
        let (sent, asked_at) = (clock.boot(), Instant::now());
        let status = self.reporter.ask(id, member).await?;
        let quorum_age = status.quorum_age_ms.map(|ms| Duration::from_millis(ms.into()));
        if let Some(at) = quorum_age.and_then(|age| asked_at.checked_sub(age)) {
            let committed = group.log().committed().map(|id| id.index);
            let has_its_entries = committed >= Some(status.applied_index) && !health.is_damaged();
            group.liveness().note_quorum(at, has_its_entries, group.replica().progress().index);
        }
        let [earliest, latest] =
            [clock.boot(), sent].map(|at| clock::offset_of(Timestamp(status.clock), at));
        let trusted =
            status.cluster_time.map(|time| clock::offset_of(Timestamp(time), clock.boot()));
        let reading = Reading { node: id, earliest, latest, trusted };
        Some(Answer {
            id,
            name: member.name.clone(),
            is_voter,
            status,
            reading,
            at: Instant::now(),
        })
    }

    /// Hands the results of a round to the parts that use them.
    fn publish(&self, live: &[Answer], membership: &StoredMembership) {
        let StatusReporter { group, peers, gc_pins, .. } = &*self.reporter;
        let retired = &group.replica().state().members.retired;
        peers.positions.retain_peers(|peer| !retired.contains(peer));

        let members = membership.nodes().map(|(&id, _)| id);
        self.statuses.set(PeerStatuses {
            live: live.iter().map(|answer| (answer.id, answer.status.clone())).collect(),
            silent: members.filter(|&id| live.iter().all(|answer| answer.id != id)).collect(),
        });
        gc_pins.set_reported(
            live.iter().filter_map(|it| it.status.oldest_pin.map(Timestamp)).collect(),
        );
        self.admission.update(capacity(live));
        if self.reporter.quorum_age().is_some_and(|age| age < FRESH_QUORUM) {
            group.announce_quorum();
        }
    }
}

fn capacity(live: &[Answer]) -> Option<Capacity> {
    let voters = || live.iter().filter(|answer| answer.is_voter);
    let minimum = |bytes: fn(&pb::NodeStatus) -> u64| {
        voters().map(|it| Minimum { bytes: bytes(&it.status), node: it.name.clone() }).min()
    };
    Some(Capacity {
        for_heads: minimum(|status| status.head_limit_bytes)?,
        on_disk: minimum(|status| status.disk_room_bytes)?,
        disk_is_critical: voters().any(|answer| answer.status.disk_is_critical),
    })
}
