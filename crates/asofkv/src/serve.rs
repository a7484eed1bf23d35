//! `asofkv serve`: one node and its listeners.

use std::io::{self, ErrorKind};

use anyhow::{Context, anyhow};
use asofkv_cluster::{Config, Node};
use asofkv_commands::limits;
use asofkv_gateway::{grpc, http, resp};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket, lookup_host};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::flags::Serve;
use crate::stop;

/// Descriptors that clients must leave for RocksDB and the peers: running out would stop the node.
const RESERVED_FILES: u64 = 1500;
/// These come out of the reserve.
const MIN_OTHER_CLIENTS: u64 = 200;
const LISTEN_BACKLOG: u32 = 4096;

pub async fn run(flags: Serve) -> anyhow::Result<()> {
    // Not by clap, whose error would repeat a URL that has a secret in it. Empty means none.
    let archive_url = flags.archive_url.filter(|url| !url.trim().is_empty()).map(|url| url.parse());
    let archive_url =
        archive_url.transpose().map_err(|problem| anyhow!("--archive-url: {problem}"))?;
    let log = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    tracing_subscriber::registry().with(log).with(flags.log).init();
    let stop_requested = stop::requested(flags.stop_with_stdin)?;
    let (max_clients, max_others) = make_room_for_clients();

    let resp_listener = listen(&flags.resp_addr, "--resp-addr").await?;
    let grpc_listener = listen(&flags.grpc_addr, "--grpc-addr").await?;
    let http_listener = listen(&flags.http_addr, "--http-addr").await?;
    let peer_listener = listen(&flags.peer_addr, "--peer-addr").await?;
    let addresses = format!(
        "RESP on {}, gRPC on {}, HTTP on {} and peers on {}",
        resp_listener.local_addr()?,
        grpc_listener.local_addr()?,
        http_listener.local_addr()?,
        peer_listener.local_addr()?,
    );
    let config = Config {
        name: flags.name,
        data_dir: flags.data_dir,
        peers: flags.peers.unwrap_or_default().0,
        advertise_address: flags.advertise_addr,
        memory_bytes: usize::try_from(flags.memory_budget)?,
        log_retention_bytes: flags.log_retention,
        disk_reserve_bytes: flags.disk_reserve,
        archive_url,
    };
    let node = Node::start(config, peer_listener).await?;
    tracing::info!("{} serves {addresses}", node.name());

    tokio::select! {
        cause = node.failure() => return Err(anyhow!(cause).context("the node has stopped")),
        ended = tokio::spawn(resp::serve(resp_listener, node.clone(), max_clients)) => ended?.context("RESP")?,
        ended = tokio::spawn(grpc::serve(grpc_listener, node.clone(), max_others)) => ended?.context("gRPC")?,
        ended = tokio::spawn(http::serve(http_listener, node.clone(), max_others)) => ended?.context("HTTP")?,
        () = stop_requested => tracing::info!("stopping"),
    }
    Ok(node.stop().await?)
}

/// `flag` is what the user must change if the address is taken.
pub async fn listen(address: &str, flag: &str) -> anyhow::Result<TcpListener> {
    let bind = async {
        let address = lookup_host(address).await?.next().ok_or(ErrorKind::AddrNotAvailable)?;
        let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(LISTEN_BACKLOG)
    };
    bind.await.map_err(|error: io::Error| match error.kind() {
        ErrorKind::AddrInUse => anyhow!("{address} is already in use; choose another with {flag}"),
        _ => anyhow!("cannot listen on {address}: {error}; choose another with {flag}"),
    })
}

/// Raises the limit on open files as far as is needed and allowed. Returns how many clients fit
/// over RESP, and how many over each of gRPC and HTTP.
fn make_room_for_clients() -> (usize, usize) {
    let needed = limits::CLIENTS as u64 + RESERVED_FILES;
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = maximum.unwrap_or(u64::MAX).min(3 * needed);
    let files = match current.unwrap_or(u64::MAX) {
        files if files >= raised => files,
        files => setrlimit(Resource::Nofile, Rlimit { current: Some(raised), maximum })
            .map_or(files, |()| raised),
    };
    let others = (files.saturating_sub(needed) / 2).clamp(MIN_OTHER_CLIENTS, limits::CLIENTS as u64)
        as usize;
    if files >= needed {
        return (limits::CLIENTS, others);
    }
    let clients = files.saturating_sub(RESERVED_FILES).max(files / 4);
    tracing::warn!(
        "only {clients} clients can connect; raise `ulimit -n` from {files} to {needed}"
    );
    (clients as usize, others)
}
