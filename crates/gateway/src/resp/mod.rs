//! The Redis protocol: RESP2, RESP3 and inline commands.
//!
//! To follow a command, read these modules in order: `connection` (the loop), `parser` (bytes to
//! words), `plan` (words to a request), `finish` (the reply) and `encoder` (the reply to bytes).
//! `gets` is a shorter path for the most common input.

mod batch;
mod blocking;
mod clients;
mod connection;
mod encoder;
mod finish;
mod gets;
mod inline;
mod local;
mod parser;
mod plan;
mod pubsub;
mod socket;
mod state;
mod transaction;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::Instant;

use asofkv_cluster::Listener;

use self::clients::Clients;
use crate::Gateway;
use crate::server::listener;
use crate::server::tls::Acceptor;

/// The release of Redis whose replies AsofKV gives. Clients use it to choose which commands to
/// send.
const REDIS_VERSION: &str = "7.0.15";

/// The state that a node's RESP connections share.
struct Server {
    gateway: Arc<Gateway>,
    tls: Acceptor,
    clients: Clients,
    port: u16,
    started: Instant,
    /// The total bytes of replies that clients have not read yet.
    unsent_bytes: AtomicUsize,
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
        clients: Clients::new(max_clients),
        port: listener.address()?.port(),
        started: Instant::now(),
        unsent_bytes: AtomicUsize::new(0),
    });
    while let Some((stream, addresses)) =
        gateway.draining.run_until_cancelled(listener::accept(&*listener)).await
    {
        gateway.connections.spawn(connection::run(server.clone(), stream, addresses));
    }
    Ok(())
}
