//! openraft's own tests of a log and a state machine, on both engines of the log.

use std::sync::Arc;

use asofkv_commands::Features;
use asofkv_replication::{
    Log, Observer, Replica, ReplicaConfig, SeededRuntime, StateMachine, StoreDirectory, Supervisor,
    Types,
};
use openraft::StorageError;
use openraft::testing::log::{StoreBuilder, Suite};
use tempfile::TempDir;

use super::{DiskLog, LogConfig};
use crate::data_dir::DataDir;
use crate::machine::{Machine, RealMachine};

/// So small that the log's cache holds two entries, and the rest are read from disk.
const LOG_MEMORY_BYTES: usize = 1 << 10;

/// The features decide which engine the log has.
struct Builder(Features);

impl Observer for Builder {}

impl StoreBuilder<Types, Log, StateMachine, TempDir> for Builder {
    async fn build(
        &self,
    ) -> std::result::Result<(TempDir, Log, StateMachine), StorageError<Types>> {
        let (temp, env) = (TempDir::new().unwrap(), RealMachine.env());
        let supervisor = Supervisor::new(env.clone(), false);
        let dir = Arc::new(DataDir::open(temp.path(), None, "test").unwrap());
        dir.require(self.0).unwrap();
        let storage = DiskLog::open(LogConfig {
            env: env.clone(),
            dir: dir.clone(),
            memory_bytes: LOG_MEMORY_BYTES,
            salvage: false,
            supervisor: supervisor.clone(),
        });
        let log = Log::open(
            env.clone(),
            Arc::new(storage.unwrap()),
            LOG_MEMORY_BYTES,
            supervisor.clone(),
        )
        .unwrap();
        let replica = Arc::new(
            Replica::open(ReplicaConfig {
                env,
                dir,
                observer: Arc::new(Self(self.0)),
                store_options: asofkv_store::StoreOptions::new(16 << 20),
            })
            .unwrap(),
        );
        Ok((temp, log, StateMachine { replica, supervisor }))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn openrafts_storage_suite_passes() {
    for features in [Features::NONE, Features::SUPPORTED] {
        SeededRuntime::scope(1, Suite::test_all(Builder(features))).await.unwrap();
    }
}
