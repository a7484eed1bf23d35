//! The leader's side of a write: evaluates requests once, in order, and proposes their effects.
//!
//! The proposer works in *reigns*. One begins when this node leads, has compared clocks, and has
//! applied all that was committed before. Within it, each entry is evaluated on the applied state
//! plus the entries still in flight, and names the one before it. Any doubt (a rejected or skipped
//! proposal, a lost quorum) ends the reign and drops its pending effects; the sessions then send
//! again whatever was not answered.
//!
//! It has a thread to itself, because evaluating may read the disk.

mod chores;
mod draft;
mod evaluator;
mod jobs;
mod link;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::Features;
use futures_util::FutureExt;
use openraft::ReadPolicy;
use openraft::errors::ClientWriteError;
use openraft::impls::ProgressResponder;
use openraft::raft::ClientWriteResult;
use tokio::sync::oneshot;

pub use self::chores::ManifestChange;
use self::draft::Draft;
use self::evaluator::Evaluator;
pub use self::link::{Answer, DEFERRED, Door, Order, Parcel};
use self::link::{Links, Unresolved};
use crate::alarm::Alarm;
use crate::archive::Archive;
use crate::config::RETRY_PAUSE;
use crate::data_dir::random_id;
use crate::error::{Error, Result};
use crate::leadership::{Leader, Leadership};
use crate::liveness::{Liveness, quorum_silence};
use crate::pulse::Vitals;
use crate::replica::Replica;
use crate::timing::Timing;
use crate::types::{Accepted, Raft, Types};
use crate::upgrade;

/// While an entry awaits its fsync, requests gather for the next one. Only behind one this large is
/// the next proposed at once: below it, a second fsync costs more than the overlap saves.
const OVERLAPPED_BYTES: usize = 64 << 10;
const QUORUM_CHECK_INTERVAL: Duration = Duration::from_millis(250);

pub struct Proposer {
    pub raft: Raft,
    pub replica: Arc<Replica>,
    pub door: Arc<Door>,
    pub leadership: Leadership,
    pub vitals: Arc<Vitals>,
    pub archive: Arc<Archive>,
    pub liveness: Arc<Liveness>,
    pub alarm: Alarm,
    pub timing: Timing,
}

/// The entries of a reign that are in flight, oldest first.
#[derive(Default)]
struct InFlight {
    drafts: VecDeque<Draft>,
    fates: VecDeque<oneshot::Receiver<ClientWriteResult<Types>>>,
}

enum Fate {
    Applied,
    /// Neither this entry nor, as they name it, any later one of the reign has any effect.
    Dropped,
    Unknown,
}

impl Fate {
    fn of<E>(result: std::result::Result<ClientWriteResult<Types>, E>) -> Self {
        match result.map(|written| written.map(|written| written.data)) {
            Ok(Ok(Accepted(true))) => Self::Applied,
            Ok(Ok(Accepted(false)) | Err(ClientWriteError::ForwardToLeader(_))) => Self::Dropped,
            // An entry that this node discarded may still be committed by another.
            _ => Self::Unknown,
        }
    }
}

impl Proposer {
    pub async fn run(mut self) -> Result<()> {
        let me = *self.raft.node_id();
        loop {
            let leader = self.leadership.wait_for(|leader| leader.id.node_id == me).await;
            if self.alarm.is_damaged() {
                return Ok(());
            } else if self.vitals.clock.trusted().is_some()
                && let Ok(settled) = self.raft.ensure_linearizable(ReadPolicy::ReadIndex).await
                && settled.log_id().leader_id == leader.id
                && (!self.is_new_cluster()
                    || upgrade::start_at_newest_version(
                        &self.raft,
                        &self.vitals,
                        &self.liveness,
                        self.timing,
                    )
                    .await)
            {
                let mut links = self.door.unlock(leader.id, self.replica.progress().time);
                let mut in_flight = InFlight::default();
                let ending = self.reign(&leader, &mut links, &mut in_flight).await;
                self.door.shut(links, in_flight.unresolved());
                ending?;
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    fn is_new_cluster(&self) -> bool {
        let ledger = self.replica.ledger.lock();
        ledger.last_batch == 0 && ledger.settings.features == Features::NONE
    }

    async fn reign(
        &mut self,
        leader: &Leader,
        links: &mut Links,
        in_flight: &mut InFlight,
    ) -> Result<()> {
        let (mut predecessor, mut evaluator) = {
            let ledger = self.replica.ledger.lock();
            (ledger.last_batch, Evaluator::new(self, leader.id.term))
        };
        let mut quorum_check = tokio::time::interval(QUORUM_CHECK_INTERVAL);
        quorum_check.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            while in_flight.has_room()
                && !self.alarm.is_damaged()
                && let Some(mut draft) =
                    evaluator.next_draft(&mut links.inbox, &in_flight.drafts)?
            {
                let id = random_id();
                let batch = draft.seal(id, predecessor, evaluator.time());
                predecessor = id;
                let (responder, fate) = ProgressResponder::complete_only();
                in_flight.drafts.push_back(draft);
                in_flight.fates.push_back(fate);
                let proposal = self.raft.write(batch).with_leader(leader.id).responder(responder);
                proposal.await.map_err(Error::stopped)?;
            }

            let has_room = in_flight.has_room() && evaluator.jobs.is_empty();
            let gc_interval = self.replica.state().settings.gc_interval;
            tokio::select! {
                biased;
                fate = in_flight.oldest_fate() => {
                    if !in_flight.settle_oldest(fate) {
                        return Ok(());
                    }
                }
                () = evaluator.chores.arrival(&mut links.manifest_changes, gc_interval) => {}
                Some((parcel, answers)) = links.inbox.recv(), if has_room => {
                    evaluator.jobs.enqueue(parcel, answers);
                }
                () = self.leadership.ended(leader) => return Ok(()),
                _ = self.alarm.damaged() => return Ok(()),
                _ = quorum_check.tick(), if !in_flight.drafts.is_empty() => {
                    // openraft leaves proposals hanging for as long as there is no quorum.
                    if quorum_silence(&self.raft) > self.timing.quorum_loss() {
                        return Ok(());
                    }
                }
            }
        }
    }
}

impl InFlight {
    fn has_room(&self) -> bool {
        self.drafts.len() < 2 && self.drafts.iter().all(|draft| draft.bytes() >= OVERLAPPED_BYTES)
    }

    async fn oldest_fate(&mut self) -> Fate {
        let Some(oldest) = self.fates.front_mut() else { return std::future::pending().await };
        let fate = Fate::of(oldest.await);
        self.fates.pop_front();
        fate
    }

    /// Returns whether the reign can go on.
    fn settle_oldest(&mut self, fate: Fate) -> bool {
        match fate {
            Fate::Applied => self.drafts.pop_front().into_iter().for_each(Draft::answer),
            Fate::Dropped => self.drafts.clear(),
            Fate::Unknown => self.fates.clear(),
        }
        matches!(fate, Fate::Applied)
    }

    fn unresolved(self) -> Unresolved {
        let mut fates = self.fates.into_iter().map(|fate| fate.now_or_never().map(Fate::of));
        let possible =
            self.drafts.iter().take_while(|_| !matches!(fates.next(), Some(Some(Fate::Dropped))));
        possible.flat_map(Draft::sessions).collect()
    }
}
