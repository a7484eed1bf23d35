//! The threads that tend the store: one writes behind, demotes and collects, and one compacts.
//!
//! Collection shares a thread with writing behind so that it keeps pace: when the disk is the
//! limit, apply waits for both.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_store::Effort;
use asofkv_store::Error::DiskFull;

use super::{AppliedState, Replica};
use crate::error::Result;
use crate::full_disk::retry_while_disk_is_full;
use crate::host::Host;
use crate::supervisor::Supervisor;

/// How long an applied version waits to be written behind.
const WRITE_BEHIND_INTERVAL: Duration = Duration::from_secs(1);
/// A cut costs by the key, not by the version. So with this many keys it waits, up to this long or
/// until it is full, for them to be written again.
const BUSY: (usize, Duration) = (5000, Duration::from_secs(5));
/// Each compaction starts with a flush, and small flushes make work of their own.
const COMPACTION_PAUSE: Duration = Duration::from_secs(5);

/// A rest lasts this many times as long as the step before it.
const COLLECTION_RESTS: u32 = 4;
const REPLAY_BATCHES: usize = 2;

impl Replica {
    /// Apply never refuses an entry, but it waits for the disk rather than outgrow its memory.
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

    /// In cuts. What a start replays was all in memory before, so that much need not wait.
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

    /// Writes behind, demotes and collects garbage until the store is found to be damaged. It blocks.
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

    /// One round, of about a second at most: writes new versions behind, lets old ones leave RAM,
    /// and collects until there is no garbage or the next round is due.
    async fn maintain_once(&self, has_archive: bool) -> Result<()> {
        let (env, mut due) = (&self.config.env, self.write_behind_due.subscribe());
        let started = env.now();
        let written_index = self.written.lock().map(|id| id.index);
        let is_behind = written_index != self.progress().index && !self.is_replaying.load(Relaxed);
        let (keys, waited) = self.state().store.waiting_keys();
        if (is_behind && (keys < BUSY.0 || waited > BUSY.1)) || self.backlog() >= 1 {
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
            // Its fair share keeps up with the writes. Beyond that it leaves them the processor.
            if is_behind && env.now() > fair_share_ends {
                let rest = env.since(step_began) * COLLECTION_RESTS;
                env.timeout(rest, due.wait_for(|is_due| *is_due)).await;
            }
            step_began = env.now();
        }
        drop(state);

        env.timeout_at(started + WRITE_BEHIND_INTERVAL, due.wait_for(|is_due| *is_due)).await;
        self.write_behind_due.send_replace(false);
        Ok(())
    }

    /// One round of giving the space of collected versions back.
    async fn compact_once(&self, disk_room_bytes: u64) -> Result<()> {
        let store = self.state().store.clone();
        let is_tight = disk_room_bytes <= store.disk_bytes()? / 8;
        let effort = if is_tight { Effort::DiskNearlyFull } else { Effort::Usual };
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
        retry_while_disk_is_full(&self.config.env, || false, || Ok(self.state().store.sync()?))?;
        Ok(applied_state)
    }

    pub fn write_behind(&self) -> Result<AppliedState> {
        let (mut written, state) = (self.written.lock(), self.state());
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

/// For work that the next round takes up again.
fn unless_full(step: asofkv_store::Result<bool>) -> asofkv_store::Result<bool> {
    if let Err(DiskFull(_)) = step { Ok(false) } else { step }
}
