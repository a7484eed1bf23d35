//! Puts the parts of a node together, and takes them apart.

mod host;
mod status;
mod storage;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_commands::Features;
use asofkv_commands::acl::Users;
use asofkv_commands::time::format_time;
use tokio::net::TcpListener;
use tokio::task::spawn_blocking;

use self::host::{NodeHost, NodeObserver};
pub use self::status::{MemberStatus, Status};
use self::storage::Storage;
use crate::admission::{AdmissionControl, DiskGauge, FreeDisk};
use crate::apply::Replica;
use crate::archive::{Archive, adopter, uploader};
use crate::blocked_clients::Waiters;
use crate::config::Config;
use crate::damage::{DataHealth, Recovery, departure, rebuild, scrub};
use crate::data_dir::DataDir;
use crate::error::{Error, Result};
use crate::forwarder::ClientSession;
use crate::group::{Group, GroupConfig};
use crate::log_storage::RocksLog;
use crate::membership::{controller, discovery, upgrade};
use crate::peer_server::Service;
use crate::pubsub::{Subscriptions, keep_subscribers_counted};
use crate::requests::ConcurrencyLimits;
use crate::status_exchange::{self, Vitals};
use crate::supervisor::Supervisor;
use crate::transport::{GrpcNetwork, Peers};

const STOP_TIMEOUT: Duration = Duration::from_secs(15);
/// Saving may be waiting for room.
const FULL_DISK_STOP_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Node {
    pub(crate) config: Config,
    pub(crate) group: Arc<Group>,
    pub(crate) log_storage: Arc<RocksLog>,
    pub(crate) replica: Arc<Replica>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) limits: ConcurrencyLimits,
    pub(crate) vitals: Arc<Vitals>,
    pub(crate) free_disk: Arc<FreeDisk>,
    pub(crate) admission: Arc<AdmissionControl>,
    pub(crate) dir: Arc<DataDir>,
    pub(crate) waiters: Arc<Waiters>,
    pub(crate) subscriptions: Arc<Subscriptions>,
    pub(crate) archive: Arc<Archive>,
    pub(crate) supervisor: Supervisor,
    pub(crate) recovery: Recovery,
    /// One change of the membership at a time.
    pub(crate) membership_lock: tokio::sync::Mutex<()>,
}

impl Node {
    /// Opens the data directory, replays the log, and serves peers on the listener. It does not
    /// wait for a cluster. Needs a multi-threaded runtime.
    pub async fn start(mut config: Config, listener: TcpListener) -> Result<Arc<Self>> {
        let listener_address = listener.local_addr().map_err(Error::stopped)?;
        let address = listener_address.to_string();
        let env = crate::runtime::current();
        let supervisor = Supervisor::new(env.clone(), config.salvage);
        let (dir, is_rebuilding) =
            rebuild::open_data_dir(&mut config, &address, &supervisor).await?;
        let vitals = Arc::<Vitals>::default();
        let (waiters, subscriptions) = (Arc::<Waiters>::default(), Arc::<Subscriptions>::default());
        let observer = Arc::new(NodeObserver {
            waiters: waiters.clone(),
            subscriptions: subscriptions.clone(),
            vitals: vitals.clone(),
        });
        let Storage { log, log_storage, replica, peer_addresses } =
            Storage::open(&env, &config, &dir, listener_address, &supervisor, observer).await?;
        let archive = Archive::open(config.archive_url.as_ref(), &dir, &replica.state().store)?;
        let peers = Arc::new(Peers::new(
            dir.clone(),
            config.peer_security.clone(),
            config.timing,
            log_storage.positions().clone(),
        ));
        let (admission, free_disk) =
            (Arc::<AdmissionControl>::default(), Arc::<FreeDisk>::default());
        let archive = Arc::new(archive);
        let host = Arc::new(NodeHost {
            vitals: vitals.clone(),
            admission: admission.clone(),
            free_disk: free_disk.clone(),
            archive: archive.clone(),
        });
        let config_of_group = GroupConfig {
            node_id: dir.node_id,
            timing: config.timing,
            log_retention_bytes: config.log_retention_bytes,
            has_archive: config.archive_url.is_some(),
            env,
            log,
            replica: replica.clone(),
            network: Arc::new(GrpcNetwork(peers.clone())),
            host,
            supervisor: supervisor.clone(),
        };
        let gauge = DiskGauge {
            path: config.data_dir.clone(),
            reserve_bytes: config.disk_reserve_bytes,
            replica: replica.clone(),
            log: log_storage.clone(),
            free_disk: free_disk.clone(),
        };
        gauge.measure()?;
        supervisor.spawn_on_thread("disk gauge", gauge.run())?;
        let group = tokio::select! {
            biased;
            cause = supervisor.failure() => return Err(cause),
            group = Group::start(config_of_group) => group.map_err(|error| match supervisor.damage() {
                Some(damage) => rebuild::failed_start(&config, &dir, &peer_addresses, damage.cause),
                None => error,
            })?,
        };
        let node = Arc::new(Self {
            limits: ConcurrencyLimits::default(),
            recovery: Recovery { is_rebuilding: is_rebuilding.into(), ..Recovery::default() },
            membership_lock: Default::default(),
            free_disk,
            admission,
            archive,
            dir,
            waiters,
            subscriptions,
            vitals,
            config,
            group,
            log_storage,
            replica,
            peers,
            supervisor,
        });
        node.start_tasks(listener, address);
        Ok(node)
    }

    fn start_tasks(self: &Arc<Self>, listener: TcpListener, address: String) {
        self.supervisor.spawn("peer server", Service(self.clone()).serve(listener));
        self.supervisor.spawn("greeting of peers", discovery::run(self.clone(), address));
        self.supervisor.spawn("reminder to finalize", upgrade::remind_daily(self.clone()));
        self.supervisor.spawn_until_damaged("steward", controller::run(self.clone()));
        self.supervisor.spawn("handling of damage", departure::run(self.clone()));
        self.supervisor.spawn_until_damaged("rebuild", rebuild::run(self.clone()));
        self.supervisor.spawn_until_damaged("scrub", scrub::run(self.clone()));
        self.supervisor.spawn("pulse", status_exchange::run(self.clone()));
        self.supervisor.spawn_until_damaged("archivist", uploader::run(self.clone()));
        self.supervisor.spawn_until_damaged("adopter of segments", adopter::run(self.clone()));
        self.supervisor
            .spawn_until_damaged("count of subscribers", keep_subscribers_counted(self.clone()));
    }

    pub fn name(&self) -> &str {
        &self.dir.name
    }

    /// Whether it has a vote, means to stay, and would answer a linearizable read promptly.
    pub async fn is_ready(&self) -> bool {
        !self.vitals.is_leaving.load(Relaxed)
            && self.data_health() == DataHealth::Healthy
            && self.group.leader().is_some()
            && self.catch_up().await
            && self.replica.state().members.is_voter(self.dir.node_id)
    }

    /// Applies every acknowledged write, if that can be done promptly. Returns whether it could.
    pub async fn catch_up(&self) -> bool {
        self.group.catch_up().await
    }

    pub fn client_session(&self, id: u64) -> ClientSession {
        self.group.client_session(id)
    }

    /// The features that the cluster requires, as far as this node has applied the log.
    pub fn features(&self) -> Features {
        self.replica.state().settings.features
    }

    /// As far as this node has applied them.
    pub fn users(&self) -> Arc<Users> {
        self.replica.state().settings.users.clone()
    }

    /// Has this node retire its dead keys now, which it otherwise does within seconds. Returns how
    /// many had expired, and the names of the first `limit`. The caller moves log time on first.
    pub async fn sweep(&self, limit: usize) -> Result<(u64, Vec<Vec<u8>>)> {
        let (replica, mut count, mut names) = (self.replica.clone(), 0, Vec::new());
        spawn_blocking(move || {
            replica.write_behind()?;
            replica.state().store.retire_dead(|key| {
                count += 1;
                names.extend((names.len() < limit).then(|| key.name.to_vec()));
            })?;
            Ok((count, names))
        })
        .await?
    }

    /// Waits until the node cannot go on, and says why.
    pub async fn failure(&self) -> Error {
        self.supervisor.failure().await
    }

    /// Leaves the cluster and saves the store, so that the next start replays nothing. Skipping
    /// this loses no write. The process should exit next.
    pub async fn stop(self: Arc<Self>) -> Result<()> {
        let time_limit =
            if self.free_disk.is_critical() { FULL_DISK_STOP_TIMEOUT } else { STOP_TIMEOUT };
        tokio::time::timeout(time_limit, self.group.stop()).await.unwrap_or_else(|_| {
            tracing::warn!("the store could not be saved in time; the next start replays the log");
            Ok(())
        })
    }
}
