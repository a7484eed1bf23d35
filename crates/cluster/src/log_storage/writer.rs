//! The thread that writes the Raft log. It writes everything that is queued in order, with one
//! fsync (group commit).

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use asofkv_commands::{Feature, Features};
use asofkv_replication::{
    Env, Error, LogId, LogWrite, OnDurable, Result, StoreDirectory, Supervisor, required_by,
    retry_while_disk_is_full,
};
use parking_lot::{Condvar, Mutex};

use super::disk::Disk;
use super::engine::WriteGroup;
use crate::data_dir::DataDir;
use crate::telemetry::latency_histogram;

/// How long the commit mark waits for another write to share a batch with.
const COMMIT_MARK_DELAY: Duration = Duration::from_millis(100);
/// How long a conversion of the log that found the disk full waits before it is tried again.
const CONVERSION_PAUSE: Duration = Duration::from_secs(60);

/// The writes that wait for the thread. Their size is bounded by what a leader keeps in flight to a
/// follower, and by the cache of the [`Log`](asofkv_replication::Log).
#[derive(Default)]
struct Queue {
    writes: Vec<LogWrite>,
    done: Vec<OnDurable>,
    committed: Option<LogId>,
    stopping: bool,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    queued: Condvar,
}

/// The handle to the writer thread.
pub struct Writer {
    shared: Arc<Shared>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Writer {
    pub fn start(
        env: Env,
        dir: Arc<DataDir>,
        disk: Arc<Disk>,
        supervisor: &Supervisor,
    ) -> Result<Self> {
        let shared = Arc::<Shared>::default();
        let write = {
            let shared = shared.clone();
            move || match shared.write_until_stopped(&env, &dir, &disk) {
                Err(cause) if cause.is_damage() => {
                    Err(Error::LostLog(format!("cannot be written: {cause}")))
                }
                result => result,
            }
        };
        let (name, supervisor) = ("log writer", supervisor.clone());
        let thread = std::thread::Builder::new().name(name.to_owned());
        let thread = thread.spawn(move || supervisor.run(name, write)).map_err(Error::stopped)?;
        Ok(Self { shared, thread: Mutex::new(Some(thread)) })
    }

    pub fn push(&self, write: LogWrite, done: OnDurable) {
        let mut queue = self.shared.queue.lock();
        queue.writes.push(write);
        queue.done.push(done);
        self.shared.queued.notify_one();
    }

    pub fn note_committed(&self, committed: Option<LogId>) {
        self.shared.queue.lock().committed = committed;
    }

    /// Finishes the queued writes, and waits for the thread to end.
    pub fn stop(&self) {
        self.shared.queue.lock().stopping = true;
        self.shared.queued.notify_one();
        if let Some(thread) = self.thread.lock().take() {
            let _ = thread.join();
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Shared {
    fn write_until_stopped(&self, env: &Env, dir: &DataDir, disk: &Disk) -> Result<()> {
        let fsyncs = latency_histogram(
            "raft_fsync_duration_seconds",
            "Writing a group of log entries, and its fsync.",
        )
        .bind(&[]);
        let mut next_conversion = Instant::now();
        loop {
            if disk.is_in_rocksdb()
                && dir.features().has(Feature::FileLog)
                && Instant::now() >= next_conversion
            {
                convert_if_there_is_room(disk)?;
                next_conversion = Instant::now() + CONVERSION_PAUSE;
            }
            let Queue { writes, done, committed, stopping } = {
                let mut queue = self.queue.lock();
                if queue.writes.is_empty() && !queue.stopping {
                    self.queued.wait_for(&mut queue, COMMIT_MARK_DELAY);
                }
                std::mem::take(&mut *queue)
            };
            let peer_positions = disk.positions.due_to_be_saved(stopping);
            if !writes.is_empty() || committed.is_some() || peer_positions.is_some() {
                let is_stopping = || stopping || self.queue.lock().stopping;
                let began = Instant::now();
                retry_while_disk_is_full(env, is_stopping, || {
                    required_features(&writes).try_for_each(|features| dir.require(features))?;
                    let peer_positions = peer_positions.as_ref();
                    disk.write(WriteGroup { writes: &writes, committed, peer_positions })
                })?;
                if !writes.is_empty() {
                    fsyncs.record(began.elapsed().as_secs_f64());
                }
            }
            done.into_iter().for_each(|done| done());
            if stopping {
                return Ok(());
            }
        }
    }
}

fn convert_if_there_is_room(disk: &Disk) -> Result<()> {
    match disk.convert_to_files() {
        Err(cause) if cause.is_lack_of_space() => {
            tracing::warn!("the Raft log stays in RocksDB until there is room to copy it: {cause}");
            Ok(())
        }
        converted => converted,
    }
}

/// The features that the finalizing entries among these writes require.
fn required_features(writes: &[LogWrite]) -> impl Iterator<Item = Features> {
    let entries = writes.iter().flat_map(|write| match write {
        LogWrite::Append(entries) => entries.as_slice(),
        _ => &[],
    });
    entries.filter_map(required_by)
}
