//! The two ports on which ordinary Redis clients find the leader: one answers as a Sentinel, and the
//! other as a Redis Cluster with one shard.
//!
//! Any node can serve any command, so a client that is sent to the wrong node loses only a round trip.
//! What matters is that it leaves a node which has lost its quorum. Such a node closes these ports'
//! connections.

pub mod cluster;
mod master;
mod role;
pub mod sentinel;

use std::sync::Arc;
use std::time::Duration;

use asofkv_cluster::{Address, Listener, NodeAddresses, Topology};
use parking_lot::RwLock;
use tokio::sync::broadcast;
use tokio::time::sleep;

use super::Server;

const INTERVAL: Duration = Duration::from_millis(25);
const WAITING_SWITCHES: usize = 16;

#[derive(Default)]
pub struct DiscoveryPorts {
    pub cluster: Option<Box<dyn Listener>>,
    pub sentinel: Option<Box<dyn Listener>>,
    /// The name under which Sentinel clients ask for the master.
    pub sentinel_name: String,
}

/// The port through which a client has connected.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Port {
    Ordinary,
    Cluster,
    Sentinel,
}

impl Port {
    /// The server's mode, as `HELLO` and `INFO` name it.
    pub fn mode(self) -> &'static str {
        ["standalone", "cluster", "sentinel"][self as usize]
    }

    /// Lists the nodes that have this port, each with the port's address.
    fn of_nodes(self, topology: &Topology) -> impl Iterator<Item = Instance<'_>> {
        topology.nodes.iter().filter_map(move |node| {
            let all = [&node.addresses.resp, &node.addresses.cluster, &node.addresses.sentinel];
            Some(Instance { node, address: all[self as usize].as_ref()? })
        })
    }

    /// Returns the leader. If that lacks this port, as during an upgrade, this node stands in for it.
    fn master(self, topology: &Topology) -> Option<Instance<'_>> {
        let with_id = |id| self.of_nodes(topology).find(|instance| instance.node.id == id);
        with_id(topology.leader_id).or_else(|| with_id(topology.own_id))
    }

    fn replicas(self, topology: &Topology) -> impl Iterator<Item = Instance<'_>> {
        let master = self.master(topology).map(|master| master.node.id);
        self.of_nodes(topology).filter(move |instance| Some(instance.node.id) != master)
    }
}

/// One port of one node, which a client takes for a Redis server.
#[derive(Clone, Copy)]
struct Instance<'a> {
    node: &'a NodeAddresses,
    address: &'a Address,
}

impl Instance<'_> {
    fn id(&self) -> String {
        long_id(self.node.id)
    }

    fn host_and_port(&self) -> String {
        format!("{}:{}", self.address.host, self.address.port)
    }
}

/// Redis's ids have 40 digits.
fn long_id(id: u64) -> String {
    format!("{id:040x}")
}

pub struct Discovery {
    sentinel_name: String,
    topology: RwLock<Option<Arc<Topology>>>,
    /// The payloads of `+switch-master`.
    switches: broadcast::Sender<String>,
}

impl Discovery {
    pub fn new(sentinel_name: String) -> Self {
        Self {
            sentinel_name,
            topology: RwLock::default(),
            switches: broadcast::Sender::new(WAITING_SWITCHES),
        }
    }

    /// Returns `None` while clients should not use this node.
    pub fn topology(&self) -> Option<Arc<Topology>> {
        self.topology.read().clone()
    }
}

/// Keeps the topology up to date, announces a new master, and sends clients away when it must.
pub async fn follow_topology(server: &Server, has_sentinel: bool) {
    let (discovery, mut last_known) = (&server.discovery, None::<Arc<Topology>>);
    loop {
        let new = server.gateway.node.topology(last_known.as_deref()).map(Arc::new);
        let old = std::mem::replace(&mut *discovery.topology.write(), new.clone());
        if let [Some(from), Some(to)] =
            [&old, &new].map(|it| Some(Port::Ordinary.master(it.as_ref()?)?.address))
            && from != to
        {
            let name = &discovery.sentinel_name;
            _ = discovery
                .switches
                .send(format!("{name} {} {} {} {}", from.host, from.port, to.host, to.port));
        } else if old.is_some() && new.is_none() {
            disconnect_clients(server, has_sentinel);
        }
        last_known = new.or(last_known);
        sleep(INTERVAL).await;
    }
}

/// A Sentinel's clients use the ordinary port, and ask for the master again only when they reconnect.
/// A `READONLY` connection there stays, because it needs no quorum.
fn disconnect_clients(server: &Server, has_sentinel: bool) {
    tracing::warn!(
        "this node has no quorum or cannot serve data, so it sends its Redis clients away"
    );
    for client in server.clients.all() {
        if client.port != Port::Ordinary || (has_sentinel && !client.activity.lock().is_read_only) {
            client.kill();
        }
    }
}
