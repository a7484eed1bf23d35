//! Carries out erasures on every node, in the archive and in the continuous backup.
//!
//! An `ERASE` only writes a tombstone and a marker, which hides the key's history from then on. The
//! rest happens in *rounds*, each of which covers all the erasures up to some time:
//!
//! 1. The leader's [coordinator](crate::erasure_coordinator) commits the start of a round. That drops the cached replies.
//! 2. Each node's [`Eraser`] removes the values from its store and its log.
//! 3. The leader's uploader replaces the archive's segments that have them.
//! 4. The continuous backup stores a list of the erasures, for a restore to apply.
//! 5. Once all of that is done, the coordinator deletes the markers.
//!
//! Every step can be repeated, so a new leader or a restarted node simply begins its part again.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use asofkv_commands::Feature;
use asofkv_proto::internal::ErasureRound;
use asofkv_replication::{Error, Group, Result};
use asofkv_store::Timestamp;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::data_dir::DataDir;
use crate::health::{DataHealth, Health};

pub const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// This node's part in the rounds.
pub struct Eraser {
    group: Arc<Group>,
    dir: Arc<DataDir>,
    health: Arc<Health>,
    /// The time of the last round that was finished since the node started.
    finished_through: AtomicU64,
    /// Whether the node has caught up since it started, or has found that it cannot.
    may_serve: watch::Sender<bool>,
    was_up_to_date: AtomicBool,
}

impl Eraser {
    pub fn new(group: Arc<Group>, dir: Arc<DataDir>, health: Arc<Health>) -> Self {
        let may_serve = watch::Sender::new(!group.features().has(Feature::Erasure));
        let (finished_through, was_up_to_date) = Default::default();
        Self { group, dir, health, finished_through, may_serve, was_up_to_date }
    }

    /// Returns the time up to which none of this node's files has an erased value.
    pub fn erased_through(&self) -> Timestamp {
        // A snapshot may have replaced the store with one that is not as far.
        let in_store = self.group.replica().state().store.erased_through();
        in_store.min(Timestamp(self.finished_through.load(Relaxed)))
    }

    /// Whether reads that need no quorum may be served. A node that has just started may have missed
    /// an erasure, so it first catches up if there is a leader.
    pub fn may_serve(&self) -> bool {
        *self.may_serve.borrow()
    }

    pub async fn wait_until_it_may_serve(&self) {
        let _ = self.may_serve.subscribe().wait_for(|may_serve| *may_serve).await;
    }

    pub async fn catch_up_before_serving(self: Arc<Self>) -> Result<()> {
        while !self.may_serve() {
            match self.group.catch_up_unless_down().await {
                true => _ = self.may_serve.send_replace(true),
                false => self.give_up_without_a_quorum(),
            }
        }
        Ok(())
    }

    /// Lets the node serve if it has nobody to catch up with. Call it once a wait has timed out.
    pub fn give_up_without_a_quorum(&self) {
        if !self.group.liveness().has_recent_quorum() {
            self.may_serve.send_replace(true);
        }
    }

    /// Whether the node has carried out the erasures that it missed while it was down. Call it after
    /// catching up. Later rounds do not make the node unready.
    pub fn has_erased_what_it_missed(&self) -> bool {
        let state = self.group.replica().state();
        // An outage of the backup's storage can hold the log for long.
        let is_only_held = |round: ErasureRound| {
            state.backup_position.is_some() && state.store.erased_through().0 >= round.through
        };
        if self.due_round().is_none_or(is_only_held) {
            self.was_up_to_date.store(true, Relaxed);
        }
        self.was_up_to_date.load(Relaxed)
    }

    fn due_round(&self) -> Option<ErasureRound> {
        let state = self.group.replica().state();
        let round = state.erasure_round.filter(|_| state.store.unfinished_erasures() > 0)?;
        (self.erased_through().0 < round.through).then_some(round)
    }

    pub async fn run(self: Arc<Self>) -> Result<()> {
        loop {
            let began = Instant::now();
            match self.due_round() {
                Some(round) => match self.carry_out(round).await {
                    Err(cause) if !cause.is_damage() => tracing::warn!("cannot erase yet: {cause}"),
                    outcome => outcome?,
                },
                None => sleep(POLL_INTERVAL).await,
            }
            // A round rewrites the whole store, so rounds may take only half of the time.
            sleep(began.elapsed().max(POLL_INTERVAL)).await;
        }
    }

    async fn carry_out(&self, ErasureRound { through, index }: ErasureRound) -> Result<()> {
        let replica = self.group.replica().clone();
        // This overwrites the saved state, which has the cached replies.
        self.group.replica().env().run_blocking(move || replica.write_behind()).await?;
        while self.due_round().is_some() {
            let erase = move |store: &asofkv_store::Store| store.erase(Timestamp(through));
            if self.group.replica().with_store(erase).await?
                && self.group.log().destroyed_through() >= index
                && self.remove_copies().await?
            {
                self.finished_through.fetch_max(through, Relaxed);
                break;
            }
            sleep(POLL_INTERVAL).await;
        }
        Ok(())
    }

    /// Deletes the damaged data that a rebuild has kept. Returns whether the store is then the only
    /// copy in the data directory.
    async fn remove_copies(&self) -> Result<bool> {
        let (dir, is_rebuilt) = (self.dir.clone(), self.health.data() == DataHealth::Healthy);
        let remove = move || {
            for path in dir.kept_aside().iter().filter(|_| is_rebuilt) {
                tracing::warn!("deleting {}, which may have erased values", path.display());
                std::fs::remove_dir_all(path).map_err(Error::file(path))?;
            }
            Ok(is_rebuilt && !dir.has_other_stores()?)
        };
        self.group.replica().env().run_blocking(remove).await
    }
}
