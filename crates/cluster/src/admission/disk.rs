//! Measures how much more this node may put on its disk.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use asofkv_replication::{Replica, Result};

use crate::log_storage::NodeLog;
use crate::machine::{DiskSpace, Machine};

const MEASURE_INTERVAL: Duration = Duration::from_millis(100);
const DEFAULT_RESERVE_BYTES: u64 = 256 << 20;
/// The free space that compaction needs, because it writes new files before it deletes the old
/// ones. A small store needs its own size, and a large one about this much.
const COMPACTION_BYTES: u64 = 2 << 30;

/// The latest measurement of this node's free disk space.
#[derive(Default)]
pub struct FreeDisk {
    bytes: AtomicU64,
    is_critical: AtomicBool,
}

impl FreeDisk {
    /// Returns how much this node may still add to its disk, without using its reserve.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// Whether half of the reserve has been used as well.
    pub fn is_critical(&self) -> bool {
        self.is_critical.load(Relaxed)
    }
}

/// Keeps a [`FreeDisk`] up to date.
pub struct DiskGauge {
    pub machine: Arc<dyn Machine>,
    pub path: PathBuf,
    pub reserve_bytes: Option<u64>,
    pub replica: Arc<Replica>,
    pub log: Arc<dyn NodeLog>,
    pub free_disk: Arc<FreeDisk>,
}

impl DiskGauge {
    pub async fn run(self) -> Result<()> {
        let mut was_full = false;
        loop {
            let is_full = self.measure()? == 0;
            match (was_full, is_full) {
                (false, true) => {
                    tracing::warn!("the disk is nearly full; writes that add data get OOM")
                }
                (true, false) => tracing::info!("the disk has free space again"),
                _ => {}
            }
            was_full = is_full;
            tokio::time::sleep(MEASURE_INTERVAL).await;
        }
    }

    /// Updates the measurement, and returns the bytes that may still be added.
    pub fn measure(&self) -> Result<u64> {
        let DiskSpace { available_bytes, capacity_bytes } = self.machine.disk_space(&self.path)?;
        let reserve = self.reserve_bytes.unwrap_or(DEFAULT_RESERVE_BYTES.min(capacity_bytes / 8));
        let store = &self.replica.state().store;
        let free =
            available_bytes.saturating_sub(store.unflushed_bytes()? + self.log.unflushed_bytes()?);
        // `FLUSHALL` is never refused. At cluster version 1 it copies the live keys twice before their
        // space is freed. Later it moves them in steps, while compactions free their old space.
        let working = store.disk_bytes()?.min(COMPACTION_BYTES) + 2 * store.head_bytes();
        let spare = free.saturating_sub(working + reserve / 2);
        let usable = spare.saturating_sub(reserve / 2);
        self.free_disk.bytes.store(usable, Relaxed);
        self.free_disk.is_critical.store(spare == 0, Relaxed);
        Ok(usable)
    }
}
