//! How much more a node can take, and what the leader makes of that.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use asofkv_commands::Refusal;
use parking_lot::Mutex;

use crate::apply::Replica;
use crate::environment::Env;
use crate::error::{Error, Result};
use crate::host::Shortage;
use crate::log_storage::RocksLog;

const MEASURE_INTERVAL: Duration = Duration::from_millis(100);
const DEFAULT_RESERVE_BYTES: u64 = 256 << 20;
/// A compaction writes its new files before it deletes the old: all of a small store, and about
/// this much of a large one.
const COMPACTION_BYTES: u64 = 2 << 30;
/// An entry's bytes go to the log's WAL, the log's files, the store, a compaction's output, and a
/// flush's two copies.
const DISK_BYTES_PER_BYTE: u64 = 6;

/// How much of the reserve may be drawn on between two reports.
const OVERDRAFT_BYTES: u64 = 4 << 20;

/// How long a write that found the disk full waits before it tries again.
const FULL_DISK_PAUSE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct FreeDisk {
    bytes: AtomicU64,
    is_critical: AtomicBool,
}

impl FreeDisk {
    /// What this node may still add to its disk.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Whether half of the reserve is gone too.
    pub fn is_critical(&self) -> bool {
        self.is_critical.load(Relaxed)
    }
}

/// Keeps a [`FreeDisk`] up to date.
pub struct DiskGauge {
    pub path: PathBuf,
    pub reserve_bytes: Option<u64>,
    pub replica: Arc<Replica>,
    pub log: Arc<RocksLog>,
    pub free_disk: Arc<FreeDisk>,
}

impl DiskGauge {
    pub async fn run(self) -> Result<()> {
        let mut was_full = false;
        loop {
            let is_full = self.measure()? == 0;
            match (std::mem::replace(&mut was_full, is_full), is_full) {
                (false, true) => {
                    tracing::warn!("the disk is nearly full; writes that add data get OOM")
                }
                (true, false) => tracing::info!("the disk has room again"),
                _ => {}
            }
            tokio::time::sleep(MEASURE_INTERVAL).await;
        }
    }

    /// Returns the room that it found.
    pub fn measure(&self) -> Result<u64> {
        let (available, capacity) = space_at(&self.path)?;
        let reserve = self.reserve_bytes.unwrap_or(DEFAULT_RESERVE_BYTES.min(capacity / 8));
        let store = &self.replica.state().store;
        let free = available.saturating_sub(store.unflushed_bytes()? + self.log.unflushed_bytes()?);
        // A flush is never refused, and copies the live keys twice before their space comes back.
        let working = store.disk_bytes()?.min(COMPACTION_BYTES) + 2 * store.head_bytes();
        let spare = free.saturating_sub(working + reserve / 2);
        let capacity = spare.saturating_sub(reserve / 2);
        self.free_disk.bytes.store(capacity, Relaxed);
        self.free_disk.is_critical.store(spare == 0, Relaxed);
        Ok(capacity)
    }
}

fn space_at(path: &Path) -> Result<(u64, u64)> {
    let disk = rustix::fs::statvfs(path).map_err(|cause| Error::file(path)(cause.into()))?;
    Ok(match disk.f_blocks {
        // Some file systems have no size, or do not tell it.
        0 => (u64::MAX, u64::MAX),
        blocks => (disk.f_bavail * disk.f_frsize, blocks * disk.f_frsize),
    })
}

/// Repeats a write for as long as the disk is full, unless told to give up. RocksDB takes writes
/// again by itself, within seconds of there being space.
pub fn retry_while_disk_is_full(
    env: &Env,
    give_up: impl Fn() -> bool,
    mut write: impl FnMut() -> Result<()>,
) -> Result<()> {
    let mut written = write();
    if let Some(cause) = written.as_ref().err().filter(|cause| cause.is_lack_of_space()) {
        tracing::error!("waiting for room on the disk, as {cause}");
    }
    while written.as_ref().is_err_and(Error::is_lack_of_space) && !give_up() {
        env.sleep_blocking(FULL_DISK_PAUSE);
        written = write();
    }
    written
}

/// The least of some amount among the live voters, and whose it is.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Minimum {
    pub bytes: u64,
    pub node: String,
}

#[derive(Clone, Debug)]
pub struct Capacity {
    /// Every node has the same heads, so the leader can hold its own against this.
    pub for_heads: Minimum,
    pub on_disk: Minimum,
    pub disk_is_critical: bool,
}

/// The leader's view of whether the cluster can take more writes.
#[derive(Default)]
pub struct AdmissionControl(Mutex<Observed>);

#[derive(Default)]
struct Observed {
    capacity: Option<Capacity>,
    /// How much this node has added to the log since `capacity` was reported.
    proposed_bytes: u64,
}

impl AdmissionControl {
    pub fn update(&self, capacity: Option<Capacity>) {
        *self.0.lock() = Observed { capacity, proposed_bytes: 0 };
    }

    pub fn note_proposed(&self, bytes: u64) {
        self.0.lock().proposed_bytes += bytes;
    }

    pub fn shortage(&self, head_bytes: u64) -> Option<Shortage> {
        let observed = self.0.lock();
        observed.capacity.as_ref()?.shortage(head_bytes, observed.proposed_bytes)
    }
}

impl Capacity {
    /// `logged_bytes` have gone into the log since this room was reported.
    fn shortage(&self, head_bytes: u64, logged_bytes: u64) -> Option<Shortage> {
        let Self { for_heads, on_disk, disk_is_critical } = self;
        let overdraft = (logged_bytes * DISK_BYTES_PER_BYTE).checked_sub(on_disk.bytes);
        let message = if overdraft.is_some() {
            format!(
                "OOM the disk of {} is nearly full; free some space, or shorten the retention",
                on_disk.node
            )
        } else if head_bytes >= for_heads.bytes {
            format!(
                "OOM live keys fill the memory of {}; delete some, or raise its --memory-budget",
                for_heads.node
            )
        } else {
            return None;
        };
        let allows_only_deletes = *disk_is_critical || overdraft > Some(OVERDRAFT_BYTES);
        Some(Shortage { refusal: Refusal::new(message), allows_only_deletes })
    }
}
