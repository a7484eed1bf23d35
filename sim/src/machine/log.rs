//! The Raft log on a simulated disk, where a power cut loses writes that were not synced.
//!
//! It writes as the real log does: everything that is queued goes into one atomic group, which is
//! readable at once and durable after an fsync.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use asofkv_cluster::{DataDir, LogConfig, NodeLog, Positions};
use asofkv_proto::internal::PeerPositions;
use asofkv_replication::{
    Entry, LogId, LogMarks, LogStorage, LogWrite, OnDurable, Result, StoreDirectory, required_by,
};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::disk::Disk;

/// How long the commit mark waits for another write to share a group with.
const COMMIT_MARK_DELAY: Duration = Duration::from_millis(100);

/// Writes that reach the disk together or not at all.
#[derive(Default)]
struct Group {
    writes: Vec<LogWrite>,
    committed: Option<LogId>,
    peer_positions: Option<PeerPositions>,
}

#[derive(Clone, Default)]
struct Contents {
    entries: BTreeMap<u64, Entry>,
    marks: LogMarks,
    peer_positions: PeerPositions,
    /// How many groups have ever been written.
    sequence: u64,
}

impl Contents {
    fn apply(&mut self, group: &Group) {
        for write in &group.writes {
            match *write {
                LogWrite::Append(ref entries) => {
                    self.entries.extend(entries.iter().map(|it| (it.log_id.index, it.clone())));
                }
                LogWrite::Vote(vote) => self.marks.vote = Some(vote),
                LogWrite::TruncateAfter(last) => {
                    self.entries.split_off(&last.map_or(0, |last| last.index + 1));
                }
                LogWrite::Purge(last) => {
                    self.entries = self.entries.split_off(&(last.index + 1));
                    self.marks.purged = Some(last);
                }
            }
        }
        self.marks.committed = group.committed.or(self.marks.committed);
        if let Some(positions) = &group.peer_positions {
            self.peer_positions.clone_from(positions);
        }
        self.sequence += 1;
    }
}

/// The part of a machine's disk that holds the log.
#[derive(Default)]
pub struct LogDevice(Mutex<Stored>);

#[derive(Default)]
struct Stored {
    durable: Contents,
    /// The groups in the page cache, oldest first.
    unsynced: Vec<Group>,
    /// What a reader sees: the durable contents with the unsynced groups applied.
    readable: Contents,
}

impl Stored {
    fn sync(&mut self) {
        self.unsynced.drain(..).for_each(|group| self.durable.apply(&group));
    }
}

impl LogDevice {
    /// Whether a power cut now could lose a vote, an entry, a truncation or a purge.
    pub fn has_unsynced_writes(&self) -> bool {
        self.0.lock().unsynced.iter().any(|group| !group.writes.is_empty())
    }

    /// Keeps only the oldest unsynced groups, up to this share of them. Returns how many writes
    /// were lost.
    pub fn lose_power(&self, surviving_share: f64) -> usize {
        let mut stored = self.0.lock();
        let survivors = (stored.unsynced.len() as f64 * surviving_share).round() as usize;
        let lost = stored.unsynced.split_off(survivors);
        stored.sync();
        stored.readable = stored.durable.clone();
        lost.iter().map(|group| group.writes.len()).sum()
    }

    pub fn erase(&self) {
        *self.0.lock() = Stored::default();
    }
}

/// The log as one process has it open.
pub struct SimLog {
    device: Arc<LogDevice>,
    dir: Arc<DataDir>,
    positions: Arc<Positions>,
    queue: Mutex<(Group, Vec<OnDurable>)>,
    queued: Notify,
}

impl SimLog {
    pub fn open(device: Arc<LogDevice>, disk: Arc<Disk>, config: LogConfig) -> Arc<Self> {
        let positions = {
            // RocksDB syncs what it recovers.
            let mut stored = device.0.lock();
            stored.sync();
            Positions::new(stored.durable.sequence, stored.durable.peer_positions.clone()).into()
        };
        let (queue, queued) = Default::default();
        let log = Arc::new(Self { device, dir: config.dir, positions, queue, queued });
        config.supervisor.spawn("log writer", log.clone().write_forever(disk));
        log
    }

    async fn write_forever(self: Arc<Self>, disk: Arc<Disk>) -> Result<()> {
        loop {
            let _ = timeout(COMMIT_MARK_DELAY, self.queued.notified()).await;
            let (group, callbacks) = std::mem::take(&mut *self.queue.lock());
            let needs_sync = LogWrite::need_sync(&group.writes);
            self.write_group(group, false)?;
            if needs_sync {
                sleep(disk.sync_time()).await;
                self.sync();
            }
            callbacks.into_iter().for_each(|on_durable| on_durable());
        }
    }

    fn write_group(&self, mut group: Group, is_last: bool) -> Result<()> {
        group.peer_positions = self.positions.due_to_be_saved(is_last);
        if group.writes.is_empty() && group.committed.is_none() && group.peer_positions.is_none() {
            return Ok(());
        }
        for write in &group.writes {
            let LogWrite::Append(entries) = write else { continue };
            entries.iter().filter_map(required_by).try_for_each(|it| self.dir.require(it))?;
        }
        let mut stored = self.device.0.lock();
        stored.readable.apply(&group);
        stored.unsynced.push(group);
        Ok(())
    }

    fn sync(&self) {
        let mut stored = self.device.0.lock();
        stored.sync();
        self.positions.note_synced(stored.durable.sequence);
    }
}

impl LogStorage for SimLog {
    fn marks(&self) -> Result<LogMarks> {
        Ok(self.device.0.lock().readable.marks)
    }

    fn read(&self, range: Range<u64>, visit: &mut dyn FnMut(Entry)) -> Result<()> {
        let stored = self.device.0.lock();
        stored.readable.entries.range(range).for_each(|(_, entry)| visit(entry.clone()));
        Ok(())
    }

    fn write(&self, write: LogWrite, on_durable: OnDurable) {
        let (group, callbacks) = &mut *self.queue.lock();
        group.writes.push(write);
        callbacks.push(on_durable);
        self.queued.notify_one();
    }

    fn note_committed(&self, committed: Option<LogId>) {
        self.queue.lock().0.committed = committed;
    }

    /// This log has no files, so a purge leaves nothing behind.
    fn destroy_through(&self, index: u64) -> Result<bool> {
        Ok(self.marks()?.purged.is_some_and(|purged| purged.index >= index))
    }

    fn reclaim_space(&self, _: u64) -> Result<()> {
        Ok(())
    }

    fn close(&self) {
        let (group, _) = std::mem::take(&mut *self.queue.lock());
        self.write_group(group, true).expect("the identity file can be written");
        self.sync();
    }
}

impl NodeLog for SimLog {
    fn positions(&self) -> &Arc<Positions> {
        &self.positions
    }

    fn unflushed_bytes(&self) -> Result<u64> {
        Ok(0)
    }
}
