//! Store maintenance, on two threads. One writes new versions behind, moves old ones out of RAM and
//! collects garbage. The other compacts.
//!
//! Garbage collection shares a thread with write-behind so that it cannot fall behind the writes:
//! when the disk is the bottleneck, apply waits for both.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_commands::Feature;
use asofkv_store::Effort;
use asofkv_store::Error::DiskFull;

use super::{AppliedState, Replica};
use crate::error::Result;
use crate::full_disk::retry_while_disk_is_full;
use crate::host::Host;
use crate::supervisor::Supervisor;

/// How long an applied version waits to be written behind.
const WRITE_BEHIND_INTERVAL: Duration = Duration::from_secs(1);
/// The cost of a write-behind batch depends on its keys, not on its versions. So a batch with this
/// many keys is delayed for up to `BUSY_DELAY`, or until it is full, in case they are written again.
const BUSY_KEYS: usize = 5000;
const BUSY_DELAY: Duration = Duration::from_secs(5);
/// The pause after a compaction. Each one starts with a flush, and small flushes cause more work.
const COMPACTION_PAUSE: Duration = Duration::from_secs(5);

/// Under load, garbage collection pauses this many times as long as its last step took.
const GC_PAUSE_FACTOR: u32 = 4;
/// How many write-behind batches a replay may hold in RAM before they count as a backlog.
const REPLAY_BATCHES: usize = 2;

impl Replica {
    /// Applies backpressure. Apply cannot refuse an entry, so it waits here while too many versions
    /// are still unwritten.
    pub(crate) async fn wait_for_write_behind(&self) {
        loop {
            let wrote_behind = self.wrote_behind.notified();
            let backlog = self.backlog();
            if backlog >= 1 {
                self.write_behind_due.send_if_modified(|is_due| !std::mem::replace(is_due, true));
            }
            if backlog < 2 {
                return;
            }
            wrote_behind.await;
        }
    }

    /// Returns the unwritten data, counted in write-behind batches. A replay is allowed more,
    /// because all that it replays fitted in memory before the restart.
    fn backlog(&self) -> usize {
        let store = &self.state().store;
        if self.is_replaying.load(Relaxed) {
            store.backlog_in_ram().saturating_sub(REPLAY_BATCHES)
        } else {
            store.backlog()
        }
    }

    pub(crate) fn finish_replay(&self) {
        self.is_replaying.store(false, Relaxed);
    }

    /// Writes behind, demotes and collects garbage until the store is found to be damaged. It
    /// blocks.
    pub(crate) async fn maintain(
        self: Arc<Self>,
        has_archive: bool,
        supervisor: Supervisor,
    ) -> Result<()> {
        while !supervisor.is_damaged() {
            self.maintain_once(has_archive).await?;
        }
        Ok(())
    }

    /// Compacts the store until it is found to be damaged. It blocks.
    pub(crate) async fn compact(
        self: Arc<Self>,
        host: Arc<dyn Host>,
        supervisor: Supervisor,
    ) -> Result<()> {
        while !supervisor.is_damaged() {
            self.compact_once(host.free_disk_bytes()).await?;
        }
        Ok(())
    }

    /// Runs one round of about a second. It writes new versions behind, moves old ones out of RAM,
    /// and collects garbage until there is none or the next round is due.
    async fn maintain_once(&self, has_archive: bool) -> Result<()> {
        let (env, mut due) = (&self.config.env, self.write_behind_due.subscribe());
        let started = env.now();
        let written_index = self.written.lock().map(|id| id.index);
        let is_behind = written_index != self.progress().index && !self.is_replaying.load(Relaxed);
        let (keys, waited) = self.state().store.waiting_keys();
        if (is_behind && (keys < BUSY_KEYS || waited > BUSY_DELAY)) || self.backlog() >= 1 {
            self.write_behind()?;
        }
        let (state, fair_share_ends) = (self.state(), env.now() + env.since(started));
        let has_time = || {
            let is_due =
                *self.write_behind_due.borrow() || env.since(started) > WRITE_BEHIND_INTERVAL;
            !is_due || env.now() < fair_share_ends
        };

        let archive_age = if has_archive { state.settings.archive_age } else { Duration::MAX };
        let ram_age = state.settings.ram_age.min(archive_age);
        while unless_full(state.store.demote(ram_age))? && has_time() {}
        let mut step_began = env.now();
        while unless_full(state.store.collect_garbage())? && has_time() {
            // Collection may always take as long as write-behind did, which keeps up with the
            // writes. After that it pauses between steps, to leave the CPU to them.
            if is_behind && env.now() > fair_share_ends {
                let pause = env.since(step_began) * GC_PAUSE_FACTOR;
                env.timeout(pause, due.wait_for(|is_due| *is_due)).await;
            }
            step_began = env.now();
        }
        drop(state);

        env.timeout_at(started + WRITE_BEHIND_INTERVAL, due.wait_for(|is_due| *is_due)).await;
        self.write_behind_due.send_replace(false);
        Ok(())
    }

    /// Runs one round of compaction, which frees the disk space of collected versions.
    async fn compact_once(&self, free_disk_bytes: u64) -> Result<()> {
        let store = self.state().store.clone();
        let is_nearly_full = free_disk_bytes <= store.disk_bytes()? / 8;
        let effort = if is_nearly_full { Effort::DiskNearlyFull } else { Effort::Usual };
        let compacted = unless_full(store.reclaim_space(effort))?;
        drop(store);
        self.config
            .env
            .sleep(if compacted { COMPACTION_PAUSE } else { WRITE_BEHIND_INTERVAL })
            .await;
        Ok(())
    }

    /// Makes everything applied so far survive a crash without the log.
    pub fn checkpoint(&self) -> Result<AppliedState> {
        let applied_state = self.write_behind()?;
        #[cfg(feature = "planted-bugs")]
        if asofkv_planted::is_planted("purge-before-sync") {
            return Ok(applied_state);
        }
        retry_while_disk_is_full(&self.config.env, || false, || Ok(self.state().store.sync()?))?;
        Ok(applied_state)
    }

    /// Writes all applied versions to RocksDB without syncing, and returns the state saved with
    /// them.
    pub fn write_behind(&self) -> Result<AppliedState> {
        let (mut written, state) = (self.written.lock(), self.state());
        if state.settings.features.has(Feature::BlobFiles) {
            state.store.allow_blob_files();
        }
        let (mut batch, applied_state) = {
            let (batch, applied_state) =
                state.store.begin_write_behind_with(|| self.applied_state.lock());
            (batch, applied_state.clone())
        };
        self.wrote_behind.notify_waiters();
        let encoded = applied_state.encode();
        retry_while_disk_is_full(&self.config.env, || false, || Ok(batch.write(&encoded)?))?;
        *written = applied_state.applied;
        Ok(applied_state)
    }
}

/// Treats a full disk as "nothing was done", for work that the next round tries again.
fn unless_full(step: asofkv_store::Result<bool>) -> asofkv_store::Result<bool> {
    if let Err(DiskFull(_)) = step { Ok(false) } else { step }
}
