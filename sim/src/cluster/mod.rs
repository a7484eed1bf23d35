//! The simulated cluster: its servers, the links between them, and the host of its clients.

mod control;
pub mod links;
pub mod server;

use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use asofkv_cluster::{Config, StorageUrl};
use asofkv_workloads::client::{Access, Address};
use object_store::memory::InMemory;
use rand::Rng;
use rand::rngs::StdRng;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};
use turmoil::Sim;

pub use self::control::Control;
use self::links::Links;
use self::server::{PASSWORD, PEER_PORT, Server};
use crate::machine::SimMachine;
use crate::machine::archive::ArchiveClient;
use crate::machine::clock::SimClock;
use crate::machine::disk::Disk;
use crate::machine::network::SimNetwork;
use crate::monitor::Monitor;
use crate::scenario::{FaultKind, Scenario};

/// The name of the host on which the workloads and the faults run.
pub const CLIENT_HOST: &str = "clients";
const SPARES: usize = 2;
const POLL_INTERVAL: Duration = Duration::from_millis(10);

pub struct Cluster {
    /// The founding members, which are the ones that have clients.
    pub servers: Vec<Rc<Server>>,
    /// Servers that run only while the cluster is scaled up.
    pub spares: Vec<Rc<Server>>,
    pub client_ip: IpAddr,
    pub links: Links,
    pub control: Rc<Control>,
    pub monitor: Arc<Monitor>,
    /// A fault holds the lock of the thing that it changes, so faults of one sort take turns.
    pub membership_lock: Mutex<()>,
    pub clock_lock: Mutex<()>,
    pub archive_lock: Mutex<()>,
    access: Arc<Access>,
}

impl Cluster {
    /// Adds the servers to the simulation, without starting them.
    pub fn register(
        sim: &mut Sim<'static>,
        scenario: &Scenario,
        monitor: Arc<Monitor>,
        rng: &mut StdRng,
    ) -> anyhow::Result<Self> {
        let (control, objects) = (Rc::<Control>::default(), Arc::new(InMemory::new()));
        let spares = if scenario.faults.contains(&FaultKind::Scale) { SPARES } else { 0 };
        let names: Vec<_> =
            (0..scenario.nodes + spares).map(|number| format!("n{number}")).collect();
        let address = |name: &String| format!("{name}:{PEER_PORT}");
        let network = |ip| SimNetwork { ip, monitor: monitor.clone() };
        let servers = names.iter().map(|name| {
            let machine = SimMachine {
                monitor: monitor.clone(),
                network: network(sim.lookup(name.as_str())),
                clock: SimClock::new(rng.random_range(-0.1..0.1), rng.random_range(0.999..1.001)),
                disk: Arc::new(Disk::new(scenario.longest_disk_latency)),
                log: Arc::default(),
                archive: ArchiveClient::new(objects.clone()),
            };
            let config = Config {
                name: Some(name.clone()),
                data_dir: name.into(),
                peers: names[..scenario.nodes].iter().map(address).collect(),
                advertise_address: Some(address(name)),
                stateful_set: None,
                client_addresses: Default::default(),
                peer_security: Default::default(),
                memory_bytes: scenario.memory_bytes,
                key_cache_bytes: scenario.key_cache_bytes,
                log_retention_bytes: scenario.log_retention_bytes,
                disk_reserve_bytes: None,
                // The machine's own client takes the place of whatever this names.
                archive_url: Some(StorageUrl::Directory("archive".into())),
                backup_url: None,
                backup_backlog_bytes: 0,
                encryption_keys: Default::default(),
                timing: scenario.timing,
                scrub_bytes_per_second: 4 << 20,
                salvage: false,
            };
            Server::register(sim, control.clone(), machine, config)
        });
        let mut servers: Vec<_> = servers.collect();
        let client_ip = sim.lookup(CLIENT_HOST);
        let access = Access::new(PASSWORD.to_owned(), String::new(), false)?;
        Ok(Self {
            spares: servers.split_off(scenario.nodes),
            servers,
            client_ip,
            links: Links::new(control.clone(), scenario.longest_network_latency),
            access: Arc::new(access.through(network(client_ip))),
            control,
            monitor,
            membership_lock: Mutex::default(),
            clock_lock: Mutex::default(),
            archive_lock: Mutex::default(),
        })
    }

    pub fn servers_and_spares(&self) -> impl Iterator<Item = &Rc<Server>> {
        self.servers.iter().chain(&self.spares)
    }

    pub fn address_of(&self, server: &Server) -> Address {
        Address { ip: server.machine.network.ip, access: self.access.clone() }
    }

    /// Returns the name and the client address of each founding member.
    pub fn addresses(&self) -> Vec<(String, Address)> {
        self.servers.iter().map(|server| (server.name.clone(), self.address_of(server))).collect()
    }

    /// Returns the server that leads in the latest term, if any believes that it leads.
    pub fn leader(&self) -> Option<&Rc<Server>> {
        let term = |server: &Server| {
            server
                .node()
                .filter(|node| node.group().is_leader())
                .map(|node| node.group().status().term)
        };
        let leaders = self.servers_and_spares().filter_map(|server| Some((term(server)?, server)));
        leaders.max_by_key(|&(term, _)| term).map(|(_, server)| server)
    }

    /// Does what can only be done between two steps.
    pub fn after_step(&self, sim: &mut Sim<'static>) {
        self.servers_and_spares().for_each(|server| server.after_step(sim));
        self.control.run_waiting_actions(sim);
    }
}

/// Waits until a condition holds, and returns whether it did so in time.
pub async fn eventually(time_limit: Duration, mut holds: impl FnMut() -> bool) -> bool {
    let wait = async {
        while !holds() {
            sleep(POLL_INTERVAL).await;
        }
    };
    timeout(time_limit, wait).await.is_ok()
}
