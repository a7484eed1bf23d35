//! Puts the parts of a node together, and takes them apart.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use asofkv_store::{Db, Stats, Timestamp};
use openraft::ServerState;
use openraft::async_runtime::WatchReceiver;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

use crate::config::{Config, QUORUM_LOSS, raft_config};
use crate::data_dir::DataDir;
use crate::error::{Alarm, Error, Result};
use crate::fence::Fence;
use crate::forwarder::{Dialer, Forwarder};
use crate::leadership::Leadership;
use crate::log::Log;
use crate::proposer::{Door, Proposer};
use crate::replica::{Replica, StateMachine};
use crate::transport::{Network, Peers, Service};
use crate::types::Raft;
use crate::{duties, founding};

/// How many reads may use the disk or scan at once. Each has a thread, and may build a large reply.
const SLOW_READS: usize = 16;

pub struct Node {
    pub(crate) config: Config,
    pub(crate) raft: Raft,
    pub(crate) log: Log,
    pub(crate) replica: Arc<Replica>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) network: Network,
    pub(crate) leadership: Leadership,
    pub(crate) door: Arc<Door>,
    pub(crate) forwarder: Forwarder,
    pub(crate) fence: Fence,
    pub(crate) slow_reads: Semaphore,
    pub(crate) alarm: Alarm,
    stopping: Arc<AtomicBool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Leader,
    Follower,
    Candidate,
    /// Also a node that belongs to no cluster yet.
    Learner,
}

/// What a node knows of itself, without asking any other.
pub struct Status {
    pub name: String,
    pub role: Role,
    pub leader: Option<String>,
    pub term: u64,
    pub voters: usize,
    pub applied_index: u64,
    pub last_log_index: u64,
    pub purged_index: u64,
    pub log_bytes: u64,
    pub log_time: Timestamp,
    pub memory_budget_bytes: usize,
    pub versions: Stats,
    /// For each database: its live keys, and how many of them have a deadline.
    pub keys: Vec<(Db, usize, usize)>,
}

impl Node {
    /// Opens the data directory, replays the log, and serves peers on the listener. It does not
    /// wait for a cluster. Needs a multi-threaded runtime.
    pub async fn start(config: Config, listener: TcpListener) -> Result<Arc<Self>> {
        let address = listener.local_addr().map_err(Error::stopped)?.to_string();
        let (alarm, stopping) = (Alarm::default(), Arc::<AtomicBool>::default());
        let default_name = config.advertise_address.as_deref().unwrap_or(&address);
        let dir = Arc::new(DataDir::open(&config.data_dir, config.name.as_deref(), default_name)?);
        let log = Log::open(&dir.log(), config.log_memory_bytes(), &alarm)?;
        let replica = Arc::new(Replica::open(dir.clone(), config.store_memory_bytes())?);
        alarm.spawn_thread("write-behind", {
            let (replica, stopping) = (replica.clone(), stopping.clone());
            move || {
                while !stopping.load(Relaxed) {
                    replica.maintain()?;
                }
                Ok(())
            }
        })?;

        let peers = Arc::new(Peers::new(dir.clone()));
        let network = Network { peers: peers.clone(), transfers: Arc::default() };
        let machine = StateMachine { replica: replica.clone(), alarm: alarm.clone() };
        let timing = Arc::new(raft_config().validate().map_err(Error::stopped)?);
        let raft = tokio::select! {
            biased;
            cause = alarm.raised() => return Err(cause),
            raft = Raft::new(dir.node_id, timing, network.clone(), log.clone(), machine) => {
                raft.map_err(Error::stopped)?
            }
        };

        // openraft has just taken what the replay wrote behind for a snapshot, and would let the
        // log be purged up to there, so it must be durable.
        tokio::task::block_in_place(|| replica.checkpoint())?;

        let (leadership, door) = (Leadership::follow(&raft, &alarm), Arc::<Door>::default());
        let dialer = Dialer {
            replica: replica.clone(),
            peers: peers.clone(),
            door: door.clone(),
            leadership: leadership.clone(),
        };
        let node = Arc::new(Self {
            forwarder: Forwarder::start(dialer, &alarm),
            slow_reads: Semaphore::new(SLOW_READS),
            fence: Fence::start(raft.clone(), peers.clone(), leadership.clone(), &alarm),
            config,
            raft,
            log,
            replica,
            peers,
            network,
            leadership,
            door,
            alarm,
            stopping,
        });
        node.start_tasks(listener, address)?;
        Ok(node)
    }

    fn start_tasks(self: &Arc<Self>, listener: TcpListener, address: String) -> Result<()> {
        let proposer = Proposer {
            raft: self.raft.clone(),
            replica: self.replica.clone(),
            door: self.door.clone(),
            leadership: self.leadership.clone(),
        };
        let runtime = tokio::runtime::Handle::current();
        self.alarm.spawn_thread("proposer", move || runtime.block_on(proposer.run()))?;
        self.alarm.spawn("peer server", Service(self.clone()).serve(listener));
        self.alarm.spawn("greeting of peers", founding::run(self.clone(), address));
        self.alarm.spawn("ticking", duties::tick_when_idle(self.clone()));
        self.alarm.spawn("purging of the log", duties::purge_the_log(self.clone()));
        Ok(())
    }

    pub fn name(&self) -> &str {
        &self.replica.dir.name
    }

    /// Whether a linearizable read through this node would be answered promptly.
    pub async fn is_ready(&self) -> bool {
        let caught_up = async {
            let index = self.fence.confirm().await.index;
            self.replica.reached(|progress| progress.index >= Some(index)).await;
        };
        self.leadership.current().is_some()
            && tokio::time::timeout(QUORUM_LOSS / 2, caught_up).await.is_ok()
    }

    pub async fn status(&self) -> Result<Status> {
        let store = self.replica.state().store.clone();
        let (versions, keys) = spawn_blocking(move || {
            let count = |db| {
                let (alive, expiring) = store.alive_and_expiring(db);
                (db, alive, expiring)
            };
            store.stats().map(|versions| (versions, Db::all().map(count).collect()))
        })
        .await??;

        let (metrics, progress) =
            (self.raft.metrics().borrow_watched().clone(), self.replica.progress());
        Ok(Status {
            name: self.name().to_owned(),
            role: match metrics.state {
                ServerState::Leader => Role::Leader,
                ServerState::Follower => Role::Follower,
                ServerState::Candidate => Role::Candidate,
                ServerState::Learner | ServerState::Shutdown => Role::Learner,
            },
            leader: self.leadership.current().map(|leader| leader.member.name),
            term: metrics.current_term,
            voters: metrics.membership_config.voter_ids().count(),
            applied_index: progress.index.unwrap_or(0),
            last_log_index: metrics.last_log_index.unwrap_or(0),
            purged_index: metrics.purged.map_or(0, |id| id.index),
            log_bytes: self.log.bytes(),
            log_time: progress.time,
            memory_budget_bytes: self.config.memory_bytes,
            versions,
            keys,
        })
    }

    /// Waits until the node cannot go on, and says why.
    pub async fn failure(&self) -> Error {
        self.alarm.raised().await
    }

    /// Leaves the cluster and saves the store, so that the next start replays nothing. Skipping
    /// this loses no write. The process should exit next.
    pub async fn stop(self: Arc<Self>) -> Result<()> {
        self.raft.shutdown().await?;
        self.stopping.store(true, Relaxed);
        spawn_blocking(move || {
            self.log.close();
            self.replica.checkpoint().map(drop)
        })
        .await?
    }
}
