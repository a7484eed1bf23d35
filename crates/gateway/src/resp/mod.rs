//! The Redis protocol: RESP2, RESP3 and inline commands.
//!
//! To follow a command, read these modules in order: `connection` (the loop), `parser` (bytes to
//! words), `plan` (words to a request), `finish` (the reply) and `encoder` (the reply to bytes).
//! `gets` is a shorter path for the most common input. `discovery` has the two further ports, on
//! which clients find the leader.

mod batch;
mod blocking;
mod clients;
mod connection;
mod diagnostics;
mod discovery;
mod dump_file;
mod encoder;
mod finish;
mod gets;
mod inline;
mod local;
mod parser;
mod pause;
mod plan;
mod pubsub;
mod pushes;
mod replicas;
mod socket;
mod state;
mod tracking;
mod transaction;

use std::io;
use std::sync::Arc;
use std::time::Instant;

use asofkv_cluster::Listener;
use futures_util::future::{OptionFuture, join, join_all};

use self::clients::Clients;
use self::diagnostics::Diagnostics;
pub use self::discovery::DiscoveryPorts;
use self::discovery::{Discovery, Port};
use self::pause::Pause;
use self::socket::Traffic;
use crate::Gateway;
use crate::server::listener;
use crate::server::tls::Acceptor;

/// The state that a node's RESP connections share.
struct Server {
    gateway: Arc<Gateway>,
    tls: Acceptor,
    clients: Clients,
    port: u16,
    started: Instant,
    traffic: Traffic,
    diagnostics: Diagnostics,
    pause: Pause,
    discovery: Discovery,
}

impl Server {
    fn redis_version(&self) -> &'static str {
        self.gateway.node.features().redis_version()
    }
}

/// Serves RESP until the gateway drains.
pub async fn serve(
    listener: Box<dyn Listener>,
    DiscoveryPorts { cluster, sentinel, sentinel_name }: DiscoveryPorts,
    gateway: Arc<Gateway>,
    max_clients: usize,
) -> io::Result<()> {
    let server = Arc::new(Server {
        gateway: gateway.clone(),
        tls: Acceptor::new(gateway.options.security.clone(), None),
        clients: Clients::new(max_clients, gateway.node.group().node_id()),
        port: listener.address()?.port(),
        started: Instant::now(),
        traffic: Traffic::default(),
        diagnostics: Diagnostics::default(),
        pause: Pause::default(),
        discovery: Discovery::new(sentinel_name),
    });
    let follow_topology = (cluster.is_some() || sentinel.is_some())
        .then(|| discovery::follow_topology(&server, sentinel.is_some()));
    let ports =
        [(Port::Ordinary, Some(listener)), (Port::Cluster, cluster), (Port::Sentinel, sentinel)];
    let accepting = ports.into_iter().filter_map(|(port, it)| Some(accept(&server, port, it?)));
    let serving = join(join_all(accepting), OptionFuture::from(follow_topology));
    gateway.draining.run_until_cancelled(serving).await;
    Ok(())
}

async fn accept(server: &Arc<Server>, port: Port, listener: Box<dyn Listener>) {
    loop {
        let (stream, addresses) = listener::accept(&*listener).await;
        server.gateway.connections.spawn(connection::run(server.clone(), port, stream, addresses));
    }
}
