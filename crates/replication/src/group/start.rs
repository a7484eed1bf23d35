//! Builds a [`Group`] from what its node provides, and starts its tasks.

use std::sync::Arc;

use super::log_compaction::LogCompaction;
use super::{Group, ticker};
use crate::apply::Replica;
use crate::environment::Env;
use crate::error::{Error, Result};
use crate::forwarder::{Forwarder, LeaderConnector};
use crate::host::Host;
use crate::log::Log;
use crate::network::Network;
use crate::proposer::{Intake, Proposer};
use crate::raft::{Leadership, Liveness, Pacer, Raft, RaftClient, StateMachine};
use crate::read_index::{ReadIndex, ReadIndexParts};
use crate::supervisor::Supervisor;
use crate::timing::Timing;
use crate::types::{NodeId, SeededRuntime};

/// Everything that a group has, apart from what it creates itself. Two groups share nothing unless
/// they are given the same things here.
pub struct GroupConfig {
    pub node_id: NodeId,
    pub timing: Timing,
    /// How much of the log to keep for a member that falls behind, before it needs a snapshot.
    pub log_retention_bytes: u64,
    /// How much of the log to keep for a continuous backup that falls behind. It is 0 without one.
    pub backup_backlog_bytes: u64,
    /// Whether old history moves on from the disk to an archive.
    pub has_archive: bool,
    pub env: Env,
    pub log: Log,
    pub replica: Arc<Replica>,
    pub network: Arc<dyn Network>,
    pub host: Arc<dyn Host>,
    /// Stopping the group cancels all of its tasks, so no other group may share it.
    pub supervisor: Supervisor,
}

impl Group {
    /// Replays the committed part of the log and starts Raft. It does not wait for a leader.
    pub async fn start(config: GroupConfig) -> Result<Arc<Self>> {
        let GroupConfig { node_id, timing, env, log, replica, network, host, supervisor, .. } =
            &config;
        // A long replay depends on write-behind, so that starts first.
        let maintenance = replica.clone().maintain(config.has_archive, supervisor.clone());
        supervisor.spawn_on_thread("maintenance", maintenance)?;

        let pacer = Pacer::new(*node_id, log.clone(), replica.clone());
        let client = RaftClient::new(env.clone(), network.clone(), pacer);
        let machine = StateMachine { replica: replica.clone(), supervisor: supervisor.clone() };
        let raft_config = Arc::new(timing.raft_config().validate().map_err(Error::stopped)?);
        let raft = Raft::new(*node_id, raft_config, client.clone(), log.clone(), machine);
        let raft = SeededRuntime::scope(env.random(), raft).await.map_err(Error::stopped)?;
        replica.finish_replay();

        let leadership = Leadership::follow(&raft, supervisor);
        let liveness = Arc::new(Liveness::new(env.clone(), *timing));
        let intake = Arc::<Intake>::default();
        let connector = LeaderConnector {
            env: env.clone(),
            node_id: *node_id,
            timing: *timing,
            replica: replica.clone(),
            network: network.clone(),
            intake: intake.clone(),
            leadership: leadership.clone(),
            liveness: liveness.clone(),
        };
        let read_index = ReadIndexParts {
            env: env.clone(),
            timing: *timing,
            raft: raft.clone(),
            client: client.clone(),
            log: log.clone(),
            intake: intake.clone(),
            host: host.clone(),
            network: network.clone(),
        };
        let group = Self {
            env: env.clone(),
            timing: *timing,
            log: log.clone(),
            replica: replica.clone(),
            supervisor: supervisor.clone(),
            forwarder: Forwarder::start(connector, supervisor),
            read_index: ReadIndex::start(read_index, leadership.clone(), supervisor),
            raft,
            client,
            leadership,
            liveness,
            intake,
        };
        group.start_tasks(config)?;
        Ok(Arc::new(group))
    }

    fn start_tasks(&self, config: GroupConfig) -> Result<()> {
        let GroupConfig { timing, env, log, replica, host, supervisor, .. } = config;
        let proposer = Proposer {
            env: env.clone(),
            timing,
            raft: self.raft.clone(),
            replica: replica.clone(),
            intake: self.intake.clone(),
            leadership: self.leadership.clone(),
            host: host.clone(),
            liveness: self.liveness.clone(),
            supervisor: supervisor.clone(),
        };
        supervisor.spawn_on_thread("proposer", proposer.run())?;
        supervisor.spawn_on_thread(
            "compactor",
            replica.clone().compact(host.clone(), supervisor.clone()),
        )?;

        let ticker =
            ticker::run(env.clone(), self.raft.clone(), replica.clone(), self.forwarder.clone());
        supervisor.spawn_until_damaged("ticker", ticker);
        let log_compaction = LogCompaction {
            env,
            raft: self.raft.clone(),
            client: self.client.clone(),
            log,
            host,
            retention_bytes: config.log_retention_bytes,
            backup_backlog_bytes: config.backup_backlog_bytes,
        };
        supervisor.spawn_until_damaged("log compaction", log_compaction.run(replica));
        Ok(())
    }
}
