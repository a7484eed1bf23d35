//! The simulated machine that each node runs on. It outlives the node's crashes.

pub mod archive;
pub mod clock;
pub mod disk;
mod environment;
pub mod log;
pub mod network;

use std::path::Path;
use std::sync::Arc;

use asofkv_cluster::{DiskSpace, LogConfig, Machine, NodeLog, ObjectClient, StorageUrl};
use asofkv_proto::internal as pb;
use asofkv_replication::{Env, Result};
use asofkv_store::{StoreOptions, Timestamp};
use asofkv_workloads::client::Network;
use tonic::transport::{Channel, Endpoint};

use self::archive::ArchiveClient;
use self::clock::SimClock;
use self::disk::Disk;
use self::environment::SimEnvironment;
use self::log::{LogDevice, SimLog};
use self::network::SimNetwork;
use crate::monitor::Monitor;

const DISK_BYTES: u64 = 1 << 40;

pub struct SimMachine {
    pub monitor: Arc<Monitor>,
    pub network: SimNetwork,
    pub clock: SimClock,
    pub disk: Arc<Disk>,
    pub log: Arc<LogDevice>,
    pub archive: ArchiveClient,
}

impl Machine for SimMachine {
    fn env(&self) -> Env {
        Arc::new(SimEnvironment { disk: self.disk.clone() })
    }

    fn wall_clock(&self) -> Timestamp {
        self.clock.wall()
    }

    fn boot_clock(&self) -> i64 {
        self.clock.boot()
    }

    fn channel(&self, endpoint: Endpoint) -> Channel {
        self.network.channel(endpoint)
    }

    fn open_log(&self, config: LogConfig) -> Result<Arc<dyn NodeLog>> {
        Ok(SimLog::open(self.log.clone(), self.disk.clone(), config))
    }

    fn store_options(&self, memory_bytes: usize) -> StoreOptions {
        StoreOptions::new(memory_bytes).without_background_work()
    }

    fn disk_space(&self, _: &Path) -> Result<DiskSpace> {
        Ok(DiskSpace { available_bytes: DISK_BYTES * 3 / 4, capacity_bytes: DISK_BYTES })
    }

    fn object_client(&self, _: &StorageUrl) -> asofkv_store::Result<ObjectClient> {
        let objects = Arc::new(self.archive.clone());
        Ok(ObjectClient { objects, root: Default::default(), directory: None })
    }

    fn inspect_batch(&self, index: u64, batch: &pb::Batch) {
        self.monitor.record(&[index, batch.id, batch.time]);
        if let Err(violation) = self.monitor.invariants.lock().check_batch(index, batch) {
            self.monitor.report(violation);
        }
    }
}
