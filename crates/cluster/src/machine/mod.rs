//! The machine that a node runs on, as a trait: its clocks, its network, its disks and its tasks.
//!
//! A real node uses [`RealMachine`]. The simulator supplies another, and so runs the rest of the
//! node unchanged.

mod real;

use std::path::Path;
use std::sync::Arc;

use asofkv_proto::internal as pb;
use asofkv_replication::{Env, Result};
use asofkv_store::{StoreOptions, Timestamp};
use tonic::transport::{Channel, Endpoint};

pub use self::real::RealMachine;
use crate::log_storage::{LogConfig, NodeLog};
use crate::object_storage::{ObjectClient, StorageUrl};

/// Everything outside a node that can be slow, wrong or lost.
pub trait Machine: Send + Sync + 'static {
    /// Returns the source of timers, randomness and tasks.
    fn env(&self) -> Env;

    /// Reads the wall clock, which may be wrong and may jump.
    fn wall_clock(&self) -> Timestamp;

    /// Returns the nanoseconds since the machine started, including any time that it was suspended.
    fn boot_clock(&self) -> i64;

    /// Returns a channel to a peer, which connects at its first call.
    fn channel(&self, endpoint: Endpoint) -> Channel;

    /// Opens the Raft log. It blocks.
    fn open_log(&self, config: LogConfig) -> Result<Arc<dyn NodeLog>>;

    fn store_options(&self, memory_bytes: usize) -> StoreOptions;

    /// Returns the process's resident memory without its mapped files, if the system reports that.
    fn anonymous_memory_bytes(&self) -> Option<usize> {
        None
    }

    /// Measures the file system that holds `path`.
    fn disk_space(&self, path: &Path) -> Result<DiskSpace>;

    /// Returns a client for the archive or the backups. It makes no request.
    fn object_client(&self, url: &StorageUrl) -> asofkv_store::Result<ObjectClient>;

    /// Is shown each batch that the node is about to apply, so that a test can check invariants.
    fn inspect_batch(&self, _index: u64, _batch: &pb::Batch) {}
}

pub struct DiskSpace {
    pub available_bytes: u64,
    pub capacity_bytes: u64,
}
