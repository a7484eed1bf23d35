//! The [`Node`], which owns the parts of a running node. Its methods delegate to those parts.

mod host;
mod start;
mod status;
mod storage;
mod topology;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_commands::acl::Users;
use asofkv_commands::{CursorTag, Diagnostics, Features, Feeds, Refusal, Request, Retention, Wait};
use asofkv_proto::current::{AuditPage, AuditRequest};
use asofkv_replication::{Error, Group, StoreDirectory, Supervisor};
use asofkv_store::{Db, Timestamp, Watermarks};
use tokio::sync::mpsc;

use self::status::StatusSources;
pub use self::status::{MemberStatus, Status};
pub use self::topology::{NodeAddresses, Topology};
use crate::audit::Auditor;
use crate::backup::{Backups, Sent};
use crate::blocked_clients::{Waiter, Waiters};
use crate::followers::Followers;
use crate::gc_pins::WatermarkPin;
use crate::health::DataHealth;
use crate::membership::{MembershipAdmin, Turn};
use crate::pubsub::{Subscriber, Subscriptions};
use crate::requests::{
    ClientSession, Consistency, Executor, Outage, Pipeline, Reads, Watch, WatchSpec, Watches,
};
use crate::tracking::{Tracker, Tracking};

const STOP_TIMEOUT: Duration = Duration::from_secs(15);
/// On a full disk, saving the store may wait for space that never comes.
const FULL_DISK_STOP_TIMEOUT: Duration = Duration::from_secs(2);

/// One running member of a cluster, as the gateways and the binary see it.
pub struct Node {
    group: Arc<Group>,
    supervisor: Supervisor,
    sources: StatusSources,

    // The parts that serve clients.
    executor: Arc<Executor>,
    watches: Watches,
    followers: Arc<Followers>,
    waiters: Arc<Waiters>,
    subscriptions: Arc<Subscriptions>,
    tracking: Arc<Tracking>,
    admin: MembershipAdmin,
    backups: Arc<Backups>,
    auditor: Arc<Auditor>,
}

/// Serving clients.
impl Node {
    /// Starts one client's requests. Their replies come from the pipeline, in order.
    pub fn run(
        &self,
        requests: Vec<Request>,
        consistency: Consistency,
        outage: Option<Outage>,
    ) -> impl Future<Output = Pipeline<'_>> {
        Pipeline::start(self.reads(consistency, outage), requests)
    }

    /// Starts a series of reads that have no write among them.
    pub fn reads(&self, consistency: Consistency, outage: Option<Outage>) -> Reads<'_> {
        Reads::new(&self.executor, consistency, outage)
    }

    /// Refuses a write that must not be forwarded to the leader.
    pub async fn check_write(&self, request: &Request) -> Result<(), Refusal> {
        self.executor.check_write(request).await
    }

    /// Opens a session whose client numbers its own writes, so that it can retry on another node.
    pub fn client_session(&self, id: u64) -> ClientSession {
        ClientSession::open(self.executor.clone(), id)
    }

    /// Opens a watch. It fails at once if its start is below the watermark or in the future.
    pub async fn watch(&self, spec: WatchSpec) -> Result<Watch<'_>, Refusal> {
        self.watches.open(spec).await
    }

    /// Keeps a log time readable until the pin is dropped, for at most `lifetime`.
    pub fn pin_watermarks(&self, time: Timestamp, lifetime: Duration) -> WatermarkPin<'_> {
        self.executor.gc_pins.pin_watermarks(time, lifetime)
    }

    /// Registers a blocking command that has found nothing.
    pub fn wait_for(&self, db: Db, wait: &Wait) -> Waiter<'_> {
        let arrival = (self.group.node_id(), self.executor.clock.now());
        self.waiters.wait_for(self.group.replica(), &self.followers, arrival, db, wait)
    }

    pub fn tracker(&self) -> Tracker<'_> {
        self.tracking.tracker(self.log_time())
    }

    pub fn tracking(&self) -> &Tracking {
        &self.tracking
    }

    /// Waits until this node has applied the write with this timestamp, unless there is no quorum.
    pub async fn apply_through(&self, time: Timestamp) {
        let applied = self.group.replica().reached(|progress| progress.time >= time);
        self.group.liveness().wait_for_apply(std::time::Instant::now(), applied).await;
    }

    pub fn applied_index(&self) -> u64 {
        self.group.replica().progress().index.unwrap_or(0)
    }

    /// Counts the other nodes that are known to have the log up to a committed index. A majority of
    /// the voters has it, whatever they have last reported.
    pub fn replicas_with(&self, index: u64) -> usize {
        let statuses = self.sources.statuses.get();
        let others = statuses.live.iter().filter(|(id, _)| **id != self.group.node_id());
        let reported = others.filter(|(_, status)| status.applied_index >= index).count();
        reported.max(self.group.membership().voter_ids().count() / 2)
    }

    pub fn blocked_clients(&self) -> usize {
        self.waiters.count()
    }

    pub fn subscriber(&self) -> Subscriber<'_> {
        self.subscriptions.subscriber()
    }

    /// Waits until the cluster has counted this node's present subscribers, unless there is no
    /// quorum.
    pub async fn count_subscribers(&self) {
        self.subscriptions.wait_until_counted(self.group.timing().quorum_wait()).await;
    }

    /// Applies every acknowledged write, if that can be done promptly. Returns whether it could.
    pub async fn catch_up(&self) -> bool {
        self.group.catch_up().await
    }

    pub fn features(&self) -> Features {
        self.group.features()
    }

    pub fn diagnostics(&self) -> Diagnostics {
        self.group.replica().state().settings.diagnostics
    }

    /// Returns the users and the feeds, which together decide what a command may use.
    pub fn users_and_feeds(&self) -> (Arc<Users>, Arc<Feeds>) {
        let settings = &self.group.replica().state().settings;
        (settings.users.clone(), settings.feeds.clone())
    }

    /// Returns the users, as far as this node has applied the log.
    pub fn users(&self) -> Arc<Users> {
        self.group.replica().state().settings.users.clone()
    }
}

/// Status.
impl Node {
    pub fn name(&self) -> &str {
        &self.sources.dir.name
    }

    /// Whether the node votes, means to stay, and would answer a linearizable read promptly. In a
    /// StatefulSet, a new cluster must also have all its voters.
    pub async fn is_ready(&self) -> bool {
        !self.sources.health.is_leaving.load(Relaxed)
            && self.sources.health.data() == DataHealth::Healthy
            && self.group.leader().is_some()
            && self.group.catch_up().await
            && self.executor.eraser.has_erased_what_it_missed()
            && self.group.replica().state().members.is_voter(self.sources.dir.node_id)
            && match &self.admin.scaling {
                Some(scaling) => scaling.has_formed().await,
                None => true,
            }
    }

    /// Returns the leader's name, or `None` if there is none or it has stopped answering.
    pub fn leader(&self) -> Option<String> {
        self.sources.leader()
    }

    /// Returns `None` if clients should not use this node. See [`StatusSources::topology`].
    pub fn topology(&self, previous: Option<&Topology>) -> Option<Topology> {
        self.sources.topology(previous)
    }

    pub fn cluster_id(&self) -> Option<u64> {
        self.sources.dir.cluster_id()
    }

    /// Returns the node's Raft group, so that a test can check its invariants.
    pub fn group(&self) -> &Arc<Group> {
        &self.group
    }

    pub fn cursor_tag(&self) -> CursorTag {
        self.group.replica().state().settings.cursor_tag()
    }

    pub fn log_time(&self) -> Timestamp {
        self.group.replica().progress().time
    }

    pub fn retention(&self) -> Retention {
        self.group.replica().state().settings.retention.clone()
    }

    pub fn watermarks(&self) -> Watermarks {
        self.group.replica().state().store.pin().watermarks().clone()
    }

    pub async fn status(self: &Arc<Self>) -> Result<Status, Error> {
        let node = self.clone();
        self.group.replica().env().run_blocking(move || node.status_blocking()).await
    }

    /// Builds the status on the calling thread, which may have to wait for the disk.
    pub fn status_blocking(&self) -> Result<Status, Error> {
        self.sources.read()
    }
}

/// Administration.
impl Node {
    /// Removes a member for good, unless the rest would have no quorum.
    pub async fn remove_member(&self, name_or_id: &str) -> Result<(), Refusal> {
        self.admin.remove_member(name_or_id).await
    }

    /// Hands leadership to the named member, or else to the eligible voter that has applied the
    /// most. Returns the new leader's name.
    pub async fn transfer_leadership(&self, name_or_id: Option<&str>) -> Result<String, Refusal> {
        self.admin.transfer_leadership(name_or_id).await?;
        Ok(self.leader().unwrap_or_default())
    }

    /// Makes the cluster require every feature of this release. Doing so again changes nothing.
    pub async fn finalize_upgrade(&self) -> Result<(), Refusal> {
        self.admin.finalize_upgrade().await
    }

    /// Streams a backup of every write that was acknowledged before this call. Without
    /// `needs_quorum`, it may have only what this node has applied.
    pub async fn backup(&self, needs_quorum: bool) -> Result<mpsc::Receiver<Sent>, Refusal> {
        self.backups.start(needs_quorum).await
    }

    /// Reads one page of an audit, here or on another member. The caller has checked the rights.
    pub async fn audit(&self, request: AuditRequest) -> Result<AuditPage, Refusal> {
        self.auditor.audit(request).await
    }

    /// Raises the alert for an audit's findings.
    pub fn note_audit_findings(&self, count: u32) {
        self.auditor.note_audit_findings(count);
    }

    /// Removes expired keys from memory now, which otherwise happens within seconds. Returns how
    /// many there were, and the names of the first `limit`. The caller moves log time forward
    /// first.
    pub async fn sweep(&self, limit: usize) -> Result<(u64, Vec<Vec<u8>>), Error> {
        let (replica, mut count, mut names) = (self.group.replica().clone(), 0, Vec::new());
        let sweep = move || {
            replica.write_behind()?;
            replica.state().store.retire_dead(|key| {
                count += 1;
                names.extend((names.len() < limit).then(|| key.name.to_vec()));
            })?;
            Ok((count, names))
        };
        self.group.replica().env().run_blocking(sweep).await
    }

    /// Waits until the node cannot go on, and returns the reason.
    pub async fn failure(&self) -> Error {
        self.supervisor.failure().await
    }

    /// Prepares to stop. The node stops being ready, hands over leadership if it can, and then waits
    /// for `drain` to finish its clients' requests.
    ///
    /// A pod of a StatefulSet first serves on until no other voter is down. If the StatefulSet has
    /// been scaled down, the pod leaves the cluster at the end.
    pub async fn leave(&self, drain: impl Future<Output = ()>) {
        let turn = match &self.admin.scaling {
            Some(scaling) => self.unless_failed(scaling.wait_for_turn()).await,
            None => None,
        };
        self.admin.leave().await;
        drain.await;
        if let (Some(Turn::Leave), Some(scaling)) = (turn, &self.admin.scaling) {
            self.unless_failed(scaling.leave_the_cluster()).await;
        }
    }

    async fn unless_failed<T>(&self, wait: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            outcome = wait => Some(outcome),
            _ = self.failure() => None,
        }
    }

    /// Stops the node and saves its store, so that the next start replays nothing. Skipping this
    /// loses no write. The process should exit next.
    pub async fn stop(self: Arc<Self>) -> Result<(), Error> {
        let time_limit = if self.sources.free_disk.is_critical() {
            FULL_DISK_STOP_TIMEOUT
        } else {
            STOP_TIMEOUT
        };
        match tokio::time::timeout(time_limit, self.group.stop()).await {
            Ok(stopped) => stopped?,
            Err(_) => tracing::warn!(
                "the store could not be saved in time; the next start replays the log"
            ),
        }
        Ok(())
    }
}
