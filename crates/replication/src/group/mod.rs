//! One member of one Raft group: the handle through which a node writes, reads and administers it.

mod log_compaction;
mod server;
mod start;
mod status;
mod ticker;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::{Features, Request};
use openraft::errors::RaftError;

use self::server::Server;
pub use self::start::GroupConfig;
pub use self::status::{RaftStatus, Role};
use crate::apply::Replica;
use crate::environment::Env;
use crate::error::{Error, Result};
use crate::forwarder::{ClientSession, Forwarder, WriteOutcome};
use crate::log::Log;
use crate::network::Peer;
use crate::proposer::{Intake, LeaderChange, require_all_features};
use crate::raft::{Leader, Leadership, Liveness, Raft, RaftClient, latest_membership};
use crate::read_index::{Confirmed, ReadIndex};
use crate::supervisor::Supervisor;
use crate::timing::Timing;
use crate::types::{Entry, Member, MembershipStep, NodeId, StoredMembership};

/// This node's member of a Raft group.
pub struct Group {
    env: Env,
    timing: Timing,
    raft: Raft,
    client: RaftClient,
    log: Log,
    replica: Arc<Replica>,
    leadership: Leadership,
    liveness: Arc<Liveness>,
    intake: Arc<Intake>,
    forwarder: Forwarder,
    read_index: Arc<ReadIndex>,
    supervisor: Supervisor,
}

/// Writing and reading.
impl Group {
    /// Has the leader evaluate the requests in order, each at most once, and returns their
    /// outcomes.
    pub async fn write(&self, requests: Vec<Request>) -> Vec<WriteOutcome> {
        self.forwarder.write(requests).await
    }

    /// Opens a session whose client numbers its own requests, so that it can retry on another node.
    pub fn client_session(&self, id: u64) -> ClientSession {
        self.forwarder.client_session(id)
    }

    /// Runs ReadIndex. It waits for as long as there is no quorum.
    pub async fn read_index(&self) -> Confirmed {
        self.read_index.confirm().await
    }

    /// Whether ReadIndex has been failing for longer than an election takes.
    pub fn is_read_index_down(&self) -> bool {
        self.read_index.is_down()
    }

    /// Applies every acknowledged write, if that can be done promptly. Returns whether it could.
    pub async fn catch_up(&self) -> bool {
        self.env.timeout(self.timing.quorum_loss() / 2, self.caught_up()).await.is_some()
    }

    /// Like [`Self::catch_up`], but keeps waiting while the leader is only busy.
    pub async fn catch_up_unless_down(&self) -> bool {
        self.liveness.wait_for_apply(self.env.now(), self.caught_up()).await.is_some()
    }

    async fn caught_up(&self) {
        let index = self.read_index().await.index;
        self.replica.reached(|progress| progress.index >= Some(index)).await;
    }

    /// Reads the entries that follow the index `after` and that this member has applied, up to the
    /// index `through` or about `max_bytes`. Returns `None` if the log no longer has the first.
    pub async fn applied_entries(
        &self,
        after: u64,
        through: u64,
        max_bytes: usize,
    ) -> Result<Option<Vec<Entry>>> {
        let through = through.min(self.replica.progress().index.unwrap_or(0));
        self.log.read_whole(after.saturating_add(1)..through + 1, max_bytes).await
    }

    /// Returns this member's copy of the data.
    pub fn replica(&self) -> &Arc<Replica> {
        &self.replica
    }

    /// Returns the features that the cluster requires, as far as this member has applied the log.
    pub fn features(&self) -> Features {
        self.replica.state().settings.features
    }
}

/// The state of Raft.
impl Group {
    pub fn node_id(&self) -> NodeId {
        *self.raft.node_id()
    }

    pub fn timing(&self) -> Timing {
        self.timing
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    pub fn liveness(&self) -> &Liveness {
        &self.liveness
    }

    pub fn status(&self) -> RaftStatus {
        RaftStatus::of(&self.raft, &self.replica.state().members)
    }

    /// Returns the newest membership in this member's log, whether or not it is committed.
    pub fn membership(&self) -> Arc<StoredMembership> {
        latest_membership(&self.raft)
    }

    /// Returns the leader that this member last heard of, which may have died since.
    pub fn leader(&self) -> Option<Leader> {
        self.leadership.current()
    }

    /// Returns a handle for waiting until the leader changes.
    pub fn leadership(&self) -> Leadership {
        self.leadership.clone()
    }

    pub fn is_leader(&self) -> bool {
        self.raft.is_leader()
    }

    /// Whether this member leads, and has done all that a new leader does before it takes writes.
    pub fn is_taking_writes(&self) -> bool {
        self.intake.leader().is_some()
    }

    /// On a working leader, returns how long ago a quorum last acknowledged it.
    pub fn quorum_age(&self) -> Option<Duration> {
        self.liveness.quorum_age(&self.raft, self.replica.progress().index)
    }

    /// Tells the sessions that wait for this leader that it still has its quorum.
    pub fn announce_quorum(&self) {
        self.intake.announce_quorum();
    }
}

/// Administration.
impl Group {
    /// Creates the group with these voters, unless this member already belongs to one.
    pub async fn initialize(&self, voters: BTreeMap<NodeId, Member>) -> Result<()> {
        match self.raft.initialize(voters).await {
            Err(RaftError::Fatal(fatal)) => Err(Error::stopped(fatal)),
            Ok(()) | Err(RaftError::APIError(_)) => Ok(()),
        }
    }

    /// On the leader, changes the membership by joint consensus. With no steps, it finishes a
    /// change that was cut short. Returns whether the change is known to be committed.
    pub async fn change_membership(&self, steps: Vec<MembershipStep>) -> bool {
        let change = self.raft.change_membership(MembershipStep::Batch(steps), false);
        matches!(self.liveness.wait_for_leader(change).await, Some(Ok(_)))
    }

    /// On the leader, starts to hand leadership to another voter.
    pub async fn transfer_leader(&self, to: NodeId) -> Result<()> {
        self.raft.trigger().transfer_leader(to).await.map_err(Error::stopped)
    }

    /// Keeps this member from standing for election.
    pub fn stop_campaigning(&self) {
        self.raft.runtime_config().elect(false);
    }

    /// On the leader, finalizes an upgrade. Returns whether that is known to have been applied.
    pub async fn require_all_features(&self) -> bool {
        require_all_features(&self.raft, &self.liveness).await
    }

    /// Makes a change if this member leads in `term`, and returns whether it was applied. If it was
    /// not, it still may be, but never after a later change.
    pub async fn commit(&self, term: u64, change: LeaderChange) -> bool {
        self.intake.commit(term, change).await
    }

    /// Returns the handler for the calls that `caller` makes to this member.
    pub fn serve(&self, caller: NodeId) -> impl Peer + use<> {
        Server {
            caller,
            raft: self.raft.clone(),
            pacer: self.client.pacer.clone(),
            replica: self.replica.clone(),
            intake: self.intake.clone(),
            read_index: self.read_index.clone(),
            supervisor: self.supervisor.clone(),
        }
    }

    /// Stops Raft and the supervisor's tasks, and saves the store so that the next start replays
    /// nothing. A crash in place of this loses no acknowledged write.
    pub async fn stop(&self) -> Result<()> {
        self.raft.shutdown().await.map_err(Error::stopped)?;
        self.supervisor.cancel_tasks();
        let (log, replica, supervisor) =
            (self.log.clone(), self.replica.clone(), self.supervisor.clone());
        let save = move || {
            log.close();
            if supervisor.is_damaged() { Ok(()) } else { replica.checkpoint().map(drop) }
        };
        self.env.run_blocking(save).await
    }
}

#[cfg(test)]
mod tests;
