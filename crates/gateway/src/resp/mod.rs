//! The Redis protocol: RESP2, RESP3 and inline commands.

mod clients;
mod connection;
mod encoder;
mod inline;
mod local;
mod parser;
mod session;
mod socket;
mod transaction;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, Instant};

use asofkv_cluster::Node;
use tokio::net::TcpListener;

use self::clients::Clients;

/// The release of Redis whose replies these are. Clients choose their commands by it.
const REDIS_VERSION: &str = "7.0.15";

/// What a node's connections share.
struct Server {
    node: Arc<Node>,
    clients: Clients,
    port: u16,
    started: Instant,
    /// Reply bytes that wait for clients to read them.
    unsent_bytes: AtomicUsize,
}

pub async fn serve(listener: TcpListener, node: Arc<Node>, max_clients: usize) -> io::Result<()> {
    let server = Arc::new(Server {
        node,
        clients: Clients::new(max_clients),
        port: listener.local_addr()?.port(),
        started: Instant::now(),
        unsent_bytes: AtomicUsize::new(0),
    });
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(connection::run(server.clone(), stream))),
            Err(error) => {
                // Out of descriptors, most likely, which passes as clients leave.
                tracing::warn!("could not accept a RESP connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
