//! Starts a node in two steps: its storage and its Raft group, and then the parts that use the
//! group.

use std::net::SocketAddr;
use std::sync::Arc;

use asofkv_commands::time::format_time;
use asofkv_replication::{Error, Group, GroupConfig, Result, Supervisor};
use tokio::sync::Semaphore;

use super::Node;
use super::host::{NodeHost, NodeObserver};
use super::status::StatusSources;
use super::storage::Storage;
use crate::admission::{DiskGauge, FreeDisk};
use crate::archive::{Archive, adopter, uploader};
use crate::audit::Auditor;
use crate::backup::{Backups, ContinuousBackup};
use crate::blocked_clients::announce_blocked_clients;
use crate::clock::Clock;
use crate::config::Config;
use crate::damage::departure::Departure;
use crate::damage::{rebuild, scrub};
use crate::data_dir::DataDir;
use crate::erasure::Eraser;
use crate::erasure_coordinator::Coordinator;
use crate::health::Health;
use crate::machine::Machine;
use crate::membership::{
    Discovery, MembershipAdmin, MembershipChanges, MembershipController, Scaling,
    remind_to_finalize,
};
use crate::memory_guard;
use crate::object_storage::ObjectClient;
use crate::peer_server::PeerService;
use crate::pubsub::keep_subscribers_counted;
use crate::requests::{Executor, Reader, Watches};
use crate::status_exchange::{StatusExchange, StatusReporter};
use crate::tracking::invalidate_without_writes;
use crate::transport::{GrpcNetwork, Listener, Peers};
use crate::upkeep;

/// The node's storage and Raft group, on which the second step builds.
struct Base {
    config: Config,
    /// The number of nodes in `--peers`, to which a rebuild adds others in `config`.
    founders: usize,
    supervisor: Supervisor,
    dir: Arc<DataDir>,
    health: Arc<Health>,
    peers: Arc<Peers>,
    host: Arc<NodeHost>,
    observer: Arc<NodeObserver>,
    group: Arc<Group>,
    eraser: Arc<Eraser>,
}

impl Node {
    /// Opens the data directory, replays the log, and serves peers on the listener. It does not
    /// wait for a cluster.
    pub async fn start(
        machine: Arc<dyn Machine>,
        config: Config,
        listener: Box<dyn Listener>,
    ) -> Result<Arc<Self>> {
        let address = listener.address().map_err(Error::stopped)?;
        let backup_client = config.backup_url.as_ref().map(|url| machine.object_client(url));
        let backup_client = backup_client
            .transpose()
            .map_err(|it| Error::stopped(format!("--backup-url: {it}")))?;
        let base = Base::start(machine, config, address).await?;
        let auditor = base.auditor();
        let reporter = base.status_reporter();
        let admin = base.start_peer_services(listener, address, auditor.clone(), reporter.clone());
        base.start_background_jobs();
        let (backups, continuous_backup) = base.start_backups(backup_client);
        base.start_erasure(continuous_backup.clone());

        let Base { config, supervisor, dir, health, host, observer, group, eraser, .. } = base;
        let NodeHost { clock, gc_pins, statuses, free_disk, archive, .. } = &*host;
        let counters = observer.counters.clone();
        let executor = Arc::new(Executor {
            group: group.clone(),
            reader: Reader::new(
                group.replica().clone(),
                archive.clone(),
                gc_pins.clone(),
                counters.clone(),
            ),
            health: health.clone(),
            clock: clock.clone(),
            gc_pins: gc_pins.clone(),
            eraser,
            reporter,
        });
        Ok(Arc::new(Self {
            watches: Watches::new(executor.clone(), observer.followers.clone()),
            followers: observer.followers.clone(),
            waiters: observer.waiters.clone(),
            subscriptions: observer.subscriptions.clone(),
            tracking: observer.tracking.clone(),
            backups,
            sources: StatusSources {
                memory_bytes: config.memory_bytes,
                group: group.clone(),
                clock: clock.clone(),
                statuses: statuses.clone(),
                free_disk: free_disk.clone(),
                archive: archive.clone(),
                continuous_backup,
                dir,
                health,
                counters,
            },
            group,
            supervisor,
            executor,
            admin,
            auditor,
        }))
    }
}

impl Base {
    async fn start(
        machine: Arc<dyn Machine>,
        mut config: Config,
        address: SocketAddr,
    ) -> Result<Self> {
        let (env, founders) = (machine.env(), config.peers.len());
        let supervisor = Supervisor::new(env.clone(), config.salvage);
        let (dir, is_rebuilding) =
            rebuild::open_data_dir(&machine, &mut config, &address.to_string(), &supervisor)
                .await?;
        let observer = Arc::new(NodeObserver::new(machine.clone()));
        let Storage { log, log_storage, replica, peer_addresses } =
            Storage::open(&machine, &config, &dir, address, &supervisor, observer.clone()).await?;

        let free_disk = Arc::<FreeDisk>::default();
        let gauge = DiskGauge {
            machine: machine.clone(),
            path: config.data_dir.clone(),
            reserve_bytes: config.disk_reserve_bytes,
            replica: replica.clone(),
            log: log_storage.clone(),
            free_disk: free_disk.clone(),
        };
        gauge.measure()?;
        supervisor.spawn_on_thread("disk gauge", gauge.run())?;
        let guard = memory_guard::run(machine.clone(), replica.clone(), config.memory_bytes);
        supervisor.spawn("memory guard", guard);

        let client =
            config.archive_url.as_ref().map(|url| machine.object_client(url)).transpose()?;
        let archive = Archive::open(
            env.clone(),
            client,
            &config.encryption_keys,
            &dir,
            &replica.state().store,
        );
        let (gc_pins, statuses, admission) = Default::default();
        let host = Arc::new(NodeHost {
            clock: Arc::new(Clock::new(machine.clone())),
            gc_pins,
            statuses,
            admission,
            free_disk,
            archive: archive.into(),
        });
        let positions = log_storage.positions().clone();
        let peers = Arc::new(Peers::new(
            machine,
            dir.clone(),
            config.peer_security.clone(),
            config.timing,
            config.stateful_set.clone(),
            positions,
        ));
        let group = Group::start(GroupConfig {
            node_id: dir.node_id,
            timing: config.timing,
            log_retention_bytes: config.log_retention_bytes,
            backup_backlog_bytes: config
                .backup_url
                .as_ref()
                .map_or(0, |_| config.backup_backlog_bytes),
            has_archive: config.archive_url.is_some(),
            env,
            log,
            replica,
            network: Arc::new(GrpcNetwork(peers.clone())),
            host: host.clone(),
            supervisor: supervisor.clone(),
        });
        let group = tokio::select! {
            biased;
            cause = supervisor.failure() => return Err(cause),
            group = group => group,
        };
        let group = group.map_err(|error| match supervisor.damage() {
            Some(damage) => rebuild::failed_start(&config, &dir, &peer_addresses, damage.cause),
            None => error,
        })?;
        if config.salvage {
            let time = format_time(group.replica().progress().time);
            tracing::warn!("the salvaged data reaches {time}; later writes may be missing");
        }
        let rejoins = config.stateful_set.is_some();
        let health = Arc::new(Health::new(supervisor.clone(), dir.clone(), is_rebuilding, rejoins));
        let eraser = Arc::new(Eraser::new(group.clone(), dir.clone(), health.clone()));
        Ok(Self { config, founders, supervisor, dir, health, peers, host, observer, group, eraser })
    }

    fn auditor(&self) -> Arc<Auditor> {
        Arc::new(Auditor {
            name: self.dir.name.clone(),
            group: self.group.clone(),
            peers: self.peers.clone(),
            archive: self.host.archive.clone(),
            gc_pins: self.host.gc_pins.clone(),
            health: self.health.clone(),
            counters: self.observer.counters.clone(),
            permits: Semaphore::new(Auditor::CONCURRENT_PAGES).into(),
        })
    }

    fn status_reporter(&self) -> Arc<StatusReporter> {
        Arc::new(StatusReporter {
            group: self.group.clone(),
            dir: self.dir.clone(),
            peers: self.peers.clone(),
            health: self.health.clone(),
            clock: self.host.clock.clone(),
            gc_pins: self.host.gc_pins.clone(),
            eraser: self.eraser.clone(),
            free_disk: self.host.free_disk.clone(),
            client_addresses: self.config.client_addresses.clone(),
        })
    }

    /// Starts everything that talks to the other nodes, apart from the Raft group itself.
    fn start_peer_services(
        &self,
        listener: Box<dyn Listener>,
        address: SocketAddr,
        auditor: Arc<Auditor>,
        reporter: Arc<StatusReporter>,
    ) -> MembershipAdmin {
        let Self { config, supervisor, dir, health, peers, host, observer, group, .. } = self;
        let statuses = &host.statuses;
        let changes = Arc::new(MembershipChanges {
            group: group.clone(),
            peers: peers.clone(),
            reporter: reporter.clone(),
            statuses: statuses.clone(),
            lock: Default::default(),
        });
        let discovery = Arc::new(Discovery {
            listed_peers: config.peers.clone(),
            advertise_address: config.advertise_address.clone(),
            group: group.clone(),
            dir: dir.clone(),
            peers: peers.clone(),
            health: health.clone(),
            changes: changes.clone(),
            statuses: statuses.clone(),
        });
        let service = PeerService {
            security: config.peer_security.clone(),
            group: group.clone(),
            dir: dir.clone(),
            positions: peers.positions.clone(),
            supervisor: supervisor.clone(),
            discovery: discovery.clone(),
            changes: changes.clone(),
            reporter: reporter.clone(),
            auditor,
        };
        let departure = Departure {
            config: config.clone(),
            dir: dir.clone(),
            group: group.clone(),
            supervisor: supervisor.clone(),
            health: health.clone(),
            reporter: reporter.clone(),
            changes: changes.clone(),
            observer: observer.clone(),
        };
        let controller = MembershipController {
            group: group.clone(),
            changes: changes.clone(),
            statuses: statuses.clone(),
        };
        let exchange = StatusExchange {
            reporter,
            statuses: statuses.clone(),
            admission: host.admission.clone(),
        };

        supervisor.spawn("peer server", service.serve(listener));
        supervisor.spawn("discovery of peers", discovery.run(address.to_string()));
        supervisor.spawn("handling of damage", departure.run());
        supervisor.spawn("status exchange", exchange.run());
        supervisor.spawn_until_damaged("membership controller", controller.run());
        let scaling = self.start_scaling(&changes);
        MembershipAdmin { group: group.clone(), changes, health: health.clone(), scaling }
    }

    fn start_scaling(&self, changes: &Arc<MembershipChanges>) -> Option<Arc<Scaling>> {
        let scaling = Arc::new(Scaling {
            set: self.config.stateful_set.clone()?,
            name: self.dir.name.clone(),
            founders: self.founders,
            group: self.group.clone(),
            changes: changes.clone(),
            health: self.health.clone(),
        });
        self.supervisor.spawn_until_damaged("scaling", scaling.clone().run());
        Some(scaling)
    }

    fn start_backups(
        &self,
        client: Option<ObjectClient>,
    ) -> (Arc<Backups>, Option<Arc<ContinuousBackup>>) {
        let Self { config, supervisor, dir, health, peers, host, group, .. } = self;
        let (archive, gc_pins) = (host.archive.clone(), host.gc_pins.clone());
        let backups = Arc::new(Backups::new(group.clone(), archive, gc_pins, health.clone()));
        let continuous = client.map(|client| {
            let (keys, clock) = (config.encryption_keys.clone(), host.clock.clone());
            let job = Arc::new(ContinuousBackup::new(
                client,
                keys,
                backups.clone(),
                dir.clone(),
                peers.clone(),
                clock,
            ));
            supervisor.spawn_until_damaged("continuous backup", job.clone().run());
            job
        });
        (backups, continuous)
    }

    fn start_erasure(&self, backup: Option<Arc<ContinuousBackup>>) {
        let Self { supervisor, host, group, eraser, .. } = self;
        let (statuses, archive) = (host.statuses.clone(), host.archive.clone());
        let coordinator = Coordinator { group: group.clone(), statuses, archive, backup };
        supervisor.spawn("first catch-up", eraser.clone().catch_up_before_serving());
        supervisor.spawn_until_damaged("eraser", eraser.clone().run());
        supervisor.spawn_until_damaged("coordinator of erasures", coordinator.run());
    }

    fn start_background_jobs(&self) {
        let Self { config, supervisor, dir, health, host, observer, group, .. } = self;
        let NodeHost { archive, clock, gc_pins, free_disk, .. } = &**host;
        let replica = group.replica();
        supervisor.spawn("reminder to finalize", remind_to_finalize(group.clone()));

        let rebuild =
            rebuild::finish(group.clone(), dir.clone(), health.clone(), free_disk.clone());
        supervisor.spawn_until_damaged("rebuild", rebuild);
        let scrub =
            scrub::run(replica.clone(), config.scrub_bytes_per_second, observer.counters.clone());
        supervisor.spawn_until_damaged("scrub", scrub);
        let uploader =
            uploader::run(archive.clone(), group.clone(), gc_pins.clone(), host.statuses.clone());
        supervisor.spawn_until_damaged("uploader of segments", uploader);
        supervisor.spawn_until_damaged(
            "adopter of segments",
            adopter::run(archive.clone(), replica.clone()),
        );
        let counter = keep_subscribers_counted(observer.subscriptions.clone(), group.clone());
        supervisor.spawn_until_damaged("count of subscribers", counter);
        let announcer = announce_blocked_clients(observer.waiters.clone(), group.clone());
        supervisor.spawn_until_damaged("announcer of blocked clients", announcer);
        let invalidator =
            invalidate_without_writes(observer.tracking.clone(), group.clone(), clock.clone());
        supervisor.spawn_until_damaged("tracking of expiries", invalidator);
        supervisor.spawn_until_damaged("upkeep", upkeep::run(group.clone(), clock.clone()));
        let compactor = upkeep::compact_feeds(group.clone(), clock.clone(), gc_pins.clone());
        supervisor.spawn_until_damaged("compaction of feeds", compactor);
        supervisor.spawn_until_damaged(
            "index of prefixes",
            observer.followers.clone().run(replica.clone()),
        );
    }
}
