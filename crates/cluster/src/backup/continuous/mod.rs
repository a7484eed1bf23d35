//! The continuous backup. The leader stores full backups on a schedule, and the Raft log in between.
//!
//! The [`shipper`] cuts the applied log into numbered *change files*. An unbroken run of them is a
//! *series*, and a new series begins only if the log was purged before it could be shipped. The
//! [`scheduler`] adds full backups to the series, and prunes what has passed its retention. A restore
//! loads a full backup and replays the change files after it.
//!
//! # Who may write
//!
//! Each cluster has a folder of its own, so a restored cluster cannot touch the original's backups.
//! Within the folder, nothing is ever overwritten. The leader commits a change file's number, its
//! range of the log and a random token *before* it stores the file. So a deposed leader can only
//! store what its successor would. A copy of the data directories finds files with tokens that it has
//! never seen, and stops.

mod catalog;
mod change_file;
mod erasures;
mod full_backup;
mod names;
mod repository;
mod restore_plan;
mod scheduler;
mod shipper;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use asofkv_commands::Feature;
use asofkv_replication::{Error, Group, LeaderChange, Result, StoreDirectory};
use asofkv_store::Timestamp;
use tokio::sync::watch;
use tokio::time::sleep;

pub use self::catalog::Span;
use self::repository::Repository;
pub use self::restore_plan::{RestorePlan, list};
use self::scheduler::Scheduler;
pub use self::shipper::FILE_BYTES;
use self::shipper::Shipper;
use super::Backups;
use crate::clock::Clock;
use crate::data_dir::DataDir;
use crate::encryption::Keyring;
use crate::object_storage::{FailureLog, ObjectClient, ObjectStorage};
use crate::transport::Peers;

const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The job that backs the cluster up while this node leads.
pub struct ContinuousBackup {
    group: Arc<Group>,
    dir: Arc<DataDir>,
    peers: Arc<Peers>,
    clock: Arc<Clock>,
    backups: Arc<Backups>,
    storage: ObjectStorage,
    keys: Keyring,
    started: Instant,
    shipping: FailureLog,
    scheduling: FailureLog,
    listing_erasures: FailureLog,
    erasures_stored_through: AtomicU64,
}

/// The state of the continuous backup, as one node knows it.
#[derive(Clone, Debug)]
pub struct BackupStatus {
    /// The latest time that a restore can reach.
    pub restorable_through: Option<Timestamp>,
    /// How long ago that was or, before the first full backup, how long the node has been running.
    pub age: Duration,
    pub max_lag: Duration,
    /// Only the leader knows of a failure.
    pub failure: Option<String>,
}

/// What the shipper and the scheduler of one leader share.
struct Leader<'a> {
    job: &'a ContinuousBackup,
    term: u64,
    repository: Repository,
    /// Whether the last change file was stored, which shows that the folder is this cluster's.
    is_shipping: watch::Sender<bool>,
    /// The series that the scheduler has last listed, and whether it had a full backup.
    listed_series: watch::Sender<Option<(u64, bool)>>,
    /// Whether the shipper has missed a file since that listing began.
    needs_listing: AtomicBool,
}

impl ContinuousBackup {
    pub fn new(
        client: ObjectClient,
        keys: Keyring,
        backups: Arc<Backups>,
        dir: Arc<DataDir>,
        peers: Arc<Peers>,
        clock: Arc<Clock>,
    ) -> Self {
        let storage = ObjectStorage::new(client);
        storage.create_directory();
        Self {
            group: backups.group.clone(),
            dir,
            peers,
            clock,
            backups,
            storage,
            keys,
            started: Instant::now(),
            shipping: FailureLog::about("backing up changes"),
            scheduling: FailureLog::about("taking or pruning full backups"),
            listing_erasures: FailureLog::about("recording erasures in the backup"),
            erasures_stored_through: AtomicU64::new(0),
        }
    }

    pub fn status(&self) -> BackupStatus {
        let state = self.group.replica().state();
        let through = state.backup_position.map(|position| Timestamp(position.restorable_through));
        let through = through.filter(|&time| time != Timestamp::ZERO);
        BackupStatus {
            restorable_through: through,
            age: through.map_or(self.started.elapsed(), |time| self.clock.now().since(time)),
            max_lag: state.settings.backup.max_lag,
            failure: self.failures().into_iter().find_map(FailureLog::cause),
        }
    }

    fn failures(&self) -> [&FailureLog; 3] {
        [&self.shipping, &self.scheduling, &self.listing_erasures]
    }

    /// Returns the time up to which this node knows that the backup has a record of every erasure.
    pub fn erasures_stored_through(&self) -> Timestamp {
        Timestamp(self.erasures_stored_through.load(Relaxed))
    }

    pub async fn run(self: Arc<Self>) -> Result<()> {
        let (me, mut leadership) = (self.group.node_id(), self.group.leadership());
        loop {
            let leader = leadership.wait_for(|leader| leader.id.node_id == me).await;
            tokio::select! {
                biased;
                () = leadership.ended(&leader) => {}
                failed = self.lead(leader.id.term) => return failed,
            }
            self.failures().into_iter().for_each(FailureLog::end);
        }
    }

    /// Ends only if the node's own data is damaged.
    async fn lead(&self, term: u64) -> Result<()> {
        loop {
            if self.group.is_taking_writes() {
                if self.group.features().has(Feature::ContinuousBackup) {
                    break;
                }
                self.shipping.begin("it needs cluster version 2; run `asofkv upgrade finalize`");
            }
            sleep(POLL_INTERVAL).await;
        }
        let cluster = format!("{:016x}", self.dir.cluster_id().unwrap_or(0));
        let repository = Repository::new(self.storage.clone(), &cluster);
        let (is_shipping, listed_series, needs_listing) = Default::default();
        let leader =
            Leader { job: self, term, repository, is_shipping, listed_series, needs_listing };
        tokio::select! {
            biased;
            failed = Shipper::new(&leader).run() => failed,
            failed = Scheduler::new(&leader).run() => failed,
            failed = erasures::keep_storing(&leader) => failed,
        }
    }
}

impl Leader<'_> {
    async fn commit(&self, change: LeaderChange) -> Result<()> {
        let is_applied = self.job.group.commit(self.term, change).await;
        is_applied.then_some(()).ok_or_else(|| Error::stopped("the leader has lost its quorum"))
    }
}

/// Records the result of a round, and returns whether it succeeded. Only damage to the node's own
/// data is returned as an error, because a failing backup must not stop the node.
fn note_round(failures: &FailureLog, round: Result<()>) -> Result<bool> {
    match &round {
        Ok(()) => failures.end(),
        Err(cause) if cause.is_damage() => return round.map(|()| false),
        Err(cause) => failures.begin(&cause.to_string()),
    }
    Ok(round.is_ok())
}
