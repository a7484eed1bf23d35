//! The proposer, which is the leader's side of a write. It evaluates each request once, in order,
//! and proposes the effects to Raft.
//!
//! It works in *leader epochs*. An epoch begins when this node leads, has compared its clock with a
//! quorum, and has applied everything that was committed before. Each entry of the epoch is
//! evaluated on the applied state plus the entries still in flight, and names its predecessor. A
//! rejected or skipped proposal, or a lost quorum, ends the epoch and drops its pending effects.
//! The sessions then send their unanswered requests again.
//!
//! The proposer has its own thread, because evaluating a barrier may read the disk. So may a write
//! that has failed in the background. Any other request waits for the disk without holding up the
//! rest.

mod background;
mod evaluator;
mod intake;
mod jobs;
mod leader_tasks;
mod pending_entry;
mod waiting;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::Features;
use openraft::ReadPolicy;
use openraft::errors::ClientWriteError;
use openraft::raft::ClientWriteResult;
use tokio::sync::oneshot;

use self::evaluator::Evaluator;
pub use self::intake::{Answer, Intake};
use self::intake::{Inputs, Unresolved};
use self::jobs::{Inbox, Jobs};
pub use self::leader_tasks::LeaderChange;
use self::pending_entry::PendingEntry;
use crate::apply::Replica;
use crate::environment::Env;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::limits::RETRY_PAUSE;
use crate::raft::{Leader, Leadership, Liveness, Raft, quorum_silence};
use crate::supervisor::Supervisor;
use crate::timing::Timing;
use crate::types::{Accepted, Callback, Proposal, Types};

/// The next entry is proposed at once only behind an entry of at least this size. Behind a smaller
/// one, requests gather until it is applied, because a second fsync would cost more than the
/// overlap saves.
const OVERLAPPED_BYTES: usize = 64 << 10;
/// How often the network threads may bring more requests before an entry is proposed.
const GATHERING_ROUNDS: usize = 8;
/// How long a new cluster's first leader waits to hear what the other founding members support.
const INITIAL_MEMBERS_WAIT: Duration = Duration::from_secs(3);
const QUORUM_CHECK_INTERVAL: Duration = Duration::from_millis(250);

type WriteResult = ClientWriteResult<Types>;

/// The task that runs a leader epoch whenever this node leads.
pub struct Proposer {
    pub env: Env,
    pub raft: Raft,
    pub replica: Arc<Replica>,
    pub intake: Arc<Intake>,
    pub leadership: Leadership,
    pub host: Arc<dyn Host>,
    pub liveness: Arc<Liveness>,
    pub supervisor: Supervisor,
    pub timing: Timing,
}

/// The entries that have been proposed but not yet applied, oldest first.
#[derive(Default)]
struct InFlight {
    entries: VecDeque<PendingEntry>,
    outcomes: VecDeque<oneshot::Receiver<EntryOutcome>>,
}

#[derive(Clone, Copy, PartialEq)]
enum EntryOutcome {
    Applied,
    /// The entry has no effect. Nor has any later entry of the epoch, since each names its
    /// predecessor.
    Dropped,
    /// The entry may or may not be applied.
    Unknown,
}

impl EntryOutcome {
    fn of(result: WriteResult) -> Self {
        match result.map(|written| written.data) {
            Ok(Accepted(true)) => Self::Applied,
            Ok(Accepted(false)) | Err(ClientWriteError::ForwardToLeader(_)) => Self::Dropped,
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
            if self.supervisor.is_damaged() {
                return Ok(());
            } else if self.host.is_clock_synchronized()
                && self.catch_up(&leader).await
                && (!self.is_new_cluster() || self.start_at_newest_version().await)
            {
                let mut inputs = self.intake.open_for(leader.id, self.replica.progress().time);
                let mut in_flight = InFlight::default();
                let result = self.run_epoch(&leader, &mut inputs, &mut in_flight).await;
                self.intake.close(inputs, in_flight.unresolved());
                result?;
            }
            self.env.sleep(RETRY_PAUSE).await;
        }
    }

    /// Confirms this leader with a quorum, and applies all that is committed. Returns whether it
    /// could.
    async fn catch_up(&self, leader: &Leader) -> bool {
        #[cfg(feature = "planted-bugs")]
        if asofkv_planted::is_planted("lead-before-catching-up") {
            return true;
        }
        let settled = self.raft.ensure_linearizable(ReadPolicy::ReadIndex).await;
        settled.is_ok_and(|settled| settled.log_id().leader_id == leader.id)
    }

    fn is_new_cluster(&self) -> bool {
        let applied_state = self.replica.applied_state.lock();
        applied_state.last_batch == 0 && applied_state.settings.features == Features::NONE
    }

    /// Starts a cluster that has never taken a write at the newest version, unless a founding
    /// member runs an earlier release. Returns `false` if the leader must try again before it takes
    /// writes.
    async fn start_at_newest_version(&self) -> bool {
        let (voters, began) = (self.raft.voter_ids().count(), self.env.now());
        while self.host.supported_features().len() < voters {
            if self.env.since(began) > self.timing.scale(INITIAL_MEMBERS_WAIT) {
                return true;
            }
            self.env.sleep(RETRY_PAUSE).await;
        }
        let is_behind =
            |names: &Vec<String>| Features::SUPPORTED.first_missing_from(names).is_some();
        self.host.supported_features().iter().any(is_behind)
            || require_all_features(&self.raft, &self.liveness).await
    }

    /// Lets the clients that have just been answered add their next requests to the waiting ones.
    ///
    /// Otherwise busy clients split into groups that take turns, and each group pays for an entry of
    /// its own. This never waits for a client. It returns as soon as the network threads have
    /// nothing more to bring.
    async fn gather(&self, jobs: &mut Jobs, inbox: &mut Inbox, answered: usize) {
        jobs.receive(inbox);
        let mut waiting = jobs.count_requests();
        // Some of the answered clients may be waiting already, so this is an upper bound.
        let most_expected = waiting + answered;
        for _ in 0..GATHERING_ROUNDS {
            self.env.ready_tasks_have_run().await;
            jobs.receive(inbox);
            let before = std::mem::replace(&mut waiting, jobs.count_requests());
            if waiting == before || waiting >= most_expected {
                return;
            }
        }
    }

    async fn run_epoch(
        &mut self,
        leader: &Leader,
        inputs: &mut Inputs,
        in_flight: &mut InFlight,
    ) -> Result<()> {
        let (mut predecessor, mut evaluator) = {
            let applied_state = self.replica.applied_state.lock();
            (
                applied_state.last_batch,
                Evaluator::new(
                    self.env.clone(),
                    self.replica.clone(),
                    self.host.clone(),
                    leader.id.term,
                ),
            )
        };
        let mut quorum_check = self.env.timer(self.env.now());
        loop {
            while in_flight.has_capacity()
                && !self.supervisor.is_damaged()
                && let Some(mut entry) =
                    evaluator.next_entry(&mut inputs.inbox, &in_flight.entries)?
            {
                let id = self.env.random_id();
                let batch = entry.encode(id, predecessor, evaluator.time());
                predecessor = id;
                let (responder, outcome) = responder_for(&entry);
                in_flight.entries.push_back(entry);
                in_flight.outcomes.push_back(outcome);
                let proposal = self.raft.write(batch).with_leader(leader.id).responder(responder);
                proposal.await.map_err(Error::stopped)?;
            }

            let wants_requests = in_flight.has_capacity() && evaluator.jobs.is_empty();
            let gc_interval = self.replica.state().settings.gc_interval;
            let wait_ends = evaluator.wait_ends();
            tokio::select! {
                biased;
                outcome = in_flight.oldest_outcome() => {
                    let answered = in_flight.entries.front().map_or(0, PendingEntry::requests);
                    if !in_flight.settle_oldest(outcome) {
                        return Ok(());
                    }
                    if answered > 1 && in_flight.entries.is_empty() {
                        self.gather(&mut evaluator.jobs, &mut inputs.inbox, answered).await;
                    }
                }
                () = evaluator.leader_tasks.arrival(&mut inputs.leader_changes, gc_interval) => {}
                Some((forwarded, answers)) = inputs.inbox.recv(), if wants_requests => {
                    evaluator.jobs.enqueue(forwarded, answers);
                }
                () = wait_ends, if in_flight.has_capacity() => {}
                () = self.leadership.ended(leader) => return Ok(()),
                _ = self.supervisor.damaged() => return Ok(()),
                () = &mut quorum_check, if !in_flight.entries.is_empty() => {
                    quorum_check = self.env.timer(self.env.now() + QUORUM_CHECK_INTERVAL);
                    // openraft leaves proposals hanging for as long as there is no quorum.
                    if quorum_silence(&self.raft) > self.timing.quorum_loss() {
                        return Ok(());
                    }
                }
            }
        }
    }
}

/// Returns the callback for an entry's result, and a receiver to which it passes the outcome.
///
/// The callback sends the replies itself, so that they need not wait for the proposer's thread.
fn responder_for(entry: &PendingEntry) -> (Callback<WriteResult>, oneshot::Receiver<EntryOutcome>) {
    let (send_replies, (sender, receiver)) = (entry.replier(), oneshot::channel());
    let respond = move |result: WriteResult| {
        let outcome = EntryOutcome::of(result);
        if outcome == EntryOutcome::Applied {
            send_replies();
        }
        let _ = sender.send(outcome);
    };
    (Callback(Box::new(respond)), receiver)
}

/// Proposes the entry that finalizes an upgrade. Returns whether it is known to have been applied.
pub async fn require_all_features(raft: &Raft, liveness: &Liveness) -> bool {
    let written = raft.client_write(Proposal::RequireFeatures(Features::SUPPORTED));
    matches!(liveness.wait_for_leader(written).await, Some(Ok(_)))
}

impl InFlight {
    fn has_capacity(&self) -> bool {
        self.entries.len() < 2 && self.entries.iter().all(|entry| entry.bytes() >= OVERLAPPED_BYTES)
    }

    async fn oldest_outcome(&mut self) -> EntryOutcome {
        let Some(oldest) = self.outcomes.front_mut() else { return std::future::pending().await };
        let outcome = oldest.await.unwrap_or(EntryOutcome::Unknown);
        self.outcomes.pop_front();
        outcome
    }

    /// Handles the outcome of the oldest entry. Returns whether the epoch can continue.
    fn settle_oldest(&mut self, outcome: EntryOutcome) -> bool {
        match outcome {
            EntryOutcome::Applied => {
                self.entries.pop_front().into_iter().for_each(PendingEntry::finish)
            }
            EntryOutcome::Dropped => self.entries.clear(),
            EntryOutcome::Unknown => self.outcomes.clear(),
        }
        outcome == EntryOutcome::Applied
    }

    /// Returns the requests that may still be applied after the epoch has ended.
    fn unresolved(self) -> Unresolved {
        let mut outcomes = self.outcomes.into_iter().map(|mut outcome| outcome.try_recv());
        let may_apply =
            self.entries.iter().take_while(|_| outcomes.next() != Some(Ok(EntryOutcome::Dropped)));
        may_apply.flat_map(PendingEntry::sessions).collect()
    }
}

#[cfg(test)]
mod tests;
