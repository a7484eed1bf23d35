//! Keeps the Raft log short, by checkpointing the store and purging the entries behind it.
//!
//! openraft's own policy counts entries, whose sizes differ a millionfold. This one counts bytes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::{Instant as _, RaftMetrics};

use crate::apply::Replica;
use crate::environment::Env;
use crate::error::{Error, Result};
use crate::host::Host;
use crate::log::Log;
use crate::raft::{Raft, RaftClient};
use crate::types::Types;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// Bounds what a restart replays after slow writes, which never fill RocksDB's buffers.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);
/// A follower that has been silent for this long no longer holds back a purge.
const FOLLOWER_SILENCE: Duration = Duration::from_secs(3);
/// How far past its retention the log may grow for a follower that is catching up.
const CATCH_UP_BYTES: u64 = 4 << 30;
/// The log counts as idle once it has grown by less than `IDLE_BYTES` in `IDLE_TIME`.
const IDLE_BYTES: u64 = 256 << 10;
const IDLE_TIME: Duration = Duration::from_secs(3);
/// A log this short is not worth a checkpoint to shorten it.
const SHORT_LOG_BYTES: u64 = 4 << 20;

/// The task that decides when to checkpoint the store and how far to purge the log.
pub struct LogCompaction {
    pub env: Env,
    pub raft: Raft,
    pub client: RaftClient,
    pub log: Log,
    pub host: Arc<dyn Host>,
    pub retention_bytes: u64,
    pub backup_backlog_bytes: u64,
}

impl LogCompaction {
    pub async fn run(self, replica: Arc<Replica>) -> Result<()> {
        let Self { env, raft, log, .. } = &self;
        // openraft takes whatever was written behind during the start for a snapshot, and would let
        // the log be purged up to there. So that must be durable first.
        let starting = replica.clone();
        env.run_blocking(move || starting.checkpoint()).await?;

        let mut last_checkpoint = env.now();
        let (mut bytes_when_busy, mut last_busy) = (0, env.now());
        loop {
            env.sleep(CHECK_INTERVAL).await;
            let metrics = raft.metrics().borrow_watched().clone();
            let checkpoint = metrics.snapshot.map(|id| id.index);
            if log.bytes().abs_diff(bytes_when_busy) > IDLE_BYTES {
                (bytes_when_busy, last_busy) = (log.bytes(), env.now());
            }
            let mut purgeable = self.beyond_retention(&metrics);
            // Once writes pause, what every member has applied only takes space and slows a
            // restart.
            if env.since(last_busy) > IDLE_TIME && log.bytes() > SHORT_LOG_BYTES {
                purgeable = purgeable.max(self.host.applied_by_all());
            }
            let erased = self.awaiting_erasure(&replica);
            purgeable = purgeable.max(erased.min(self.replicated_to_live_followers(&metrics)));
            if let Some(shipped) = self.held_for_backup(&replica) {
                purgeable = purgeable.min(Some(shipped));
            }

            let is_due = purgeable > checkpoint || env.since(last_checkpoint) > CHECKPOINT_INTERVAL;
            if is_due && metrics.last_applied > metrics.snapshot {
                raft.trigger().snapshot().await.map_err(Error::stopped)?;
                last_checkpoint = env.now();
            }
            if let Some(index) = purgeable.min(checkpoint) {
                raft.trigger().purge_log(index).await.map_err(Error::stopped)?;
            }
            let log = log.clone();
            let reclaim = move || {
                erased.map_or(Ok(()), |index| log.destroy_through(index))?;
                log.reclaim_space()
            };
            env.run_blocking(reclaim).await?;
        }
    }

    /// Returns the last index that an unfinished erasure needs to be gone, unless it is.
    fn awaiting_erasure(&self, replica: &Replica) -> Option<u64> {
        let state = replica.state();
        let index = state.erasure_round.filter(|_| state.store.unfinished_erasures() > 0)?.index;
        (self.log.destroyed_through() < index).then_some(index)
    }

    /// Returns the last index that is beyond the log's retention, which a full disk shortens.
    fn beyond_retention(&self, metrics: &RaftMetrics<Types>) -> Option<u64> {
        let (bytes, free_bytes) = (self.log.bytes(), self.host.free_disk_bytes());
        let keep_bytes = self.retention_bytes.min(SHORT_LOG_BYTES.max(free_bytes / 4));
        // Purges come in large steps, because each may cost RocksDB a flush.
        let last =
            (bytes > keep_bytes + keep_bytes / 2).then(|| self.log.purge_point(keep_bytes))?;
        let may_wait = bytes < keep_bytes + CATCH_UP_BYTES && free_bytes > 0;
        if may_wait { last.min(self.replicated_to_live_followers(metrics)) } else { last }
    }

    /// Returns the last index that the continuous backup has, while the later entries are to be kept
    /// for it. Followers keep them too, because any of them may lead next. The log never takes so
    /// much of the disk that writes would be refused.
    fn held_for_backup(&self, replica: &Replica) -> Option<u64> {
        let shipped = replica.state().backup_position?.shipped?.index;
        let is_whole = self.log.purged().is_none_or(|purged| purged.index <= shipped);
        let limit = self.backup_backlog_bytes.min(self.host.free_disk_bytes());
        (is_whole && limit > 0 && !self.log.has_grown_by(shipped, limit as usize))
            .then_some(shipped)
    }

    /// Returns the last index that no live follower still needs. Purging past it would force a
    /// snapshot on a follower that is merely slow, or that has just received one.
    fn replicated_to_live_followers(&self, metrics: &RaftMetrics<Types>) -> Option<u64> {
        if self.client.transfers.load(Relaxed) > 0 {
            return None;
        }
        let heartbeats = metrics.heartbeat.iter().flatten();
        let live =
            heartbeats.filter(|(_, at)| at.is_some_and(|at| at.elapsed() < FOLLOWER_SILENCE));
        let matched =
            live.map(|(id, _)| Some(metrics.replication.as_ref()?.get(id)?.as_ref()?.index));
        matched.min().unwrap_or(Some(u64::MAX))
    }
}
