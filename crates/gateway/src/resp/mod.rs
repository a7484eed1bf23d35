//! The Redis protocol: RESP2, RESP3 and inline commands.
//!
//! To follow a command, read these modules in order: `connection` (the loop), `parser` (bytes to
//! words), `plan` (words to a request), `finish` (the reply) and `encoder` (the reply to bytes).
//! `gets` is a shorter path for the most common input.

mod batch;
mod blocking;
mod clients;
mod connection;
mod diagnostics;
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

use self::clients::Clients;
use self::diagnostics::Diagnostics;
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
}

impl Server {
    fn redis_version(&self) -> &'static str {
        self.gateway.node.features().redis_version()
    }
}

/// Serves RESP until the gateway drains.
pub async fn serve(
    listener: Box<dyn Listener>,
    gateway: Arc<Gateway>,
    max_clients: usize,
) -> io::Result<()> {
    let server = Arc::new(Server {
        gateway: gateway.clone(),
        tls: Acceptor::new(gateway.options.tls.as_ref(), None),
        clients: Clients::new(max_clients, gateway.node.group().node_id()),
        port: listener.address()?.port(),
        started: Instant::now(),
        traffic: Traffic::default(),
        diagnostics: Diagnostics::default(),
        pause: Pause::default(),
    });
    while let Some((stream, addresses)) =
        gateway.draining.run_until_cancelled(listener::accept(&*listener)).await
    {
        gateway.connections.spawn(connection::run(server.clone(), stream, addresses));
    }
    Ok(())
}
