//! `asofkv serve`: starts one node and its listeners, and shuts them down gracefully.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, anyhow};
use asofkv_cluster::{
    Address, ClientAddresses, Config, Error, Listener, Node, RealMachine, StatefulSet, Timing,
};
use asofkv_commands::limits;
use asofkv_gateway::resp::DiscoveryPorts;
use asofkv_gateway::{Gateway, Options, grpc, http, resp};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket, lookup_host};

use crate::credentials::Credentials;
use crate::flags::{Discovery, LogFormat, Serve};
use crate::telemetry::{self, Exporters};
use crate::{allocator, flag_values, restart, small_file, stop};

/// File descriptors reserved for RocksDB and peer connections. Running out would stop the node.
const RESERVED_FILES: u64 = 1500;
/// The lowest connection limit for each of gRPC and HTTP. These connections use reserved
/// descriptors.
const MIN_OTHER_CLIENTS: u64 = 200;
const LISTEN_BACKLOG: u32 = 4096;

pub async fn run(flags: Serve) -> anyhow::Result<()> {
    allocator::fit_pages_to(flags.memory_budget);
    telemetry::start_log(&flags.telemetry);
    let format = flags.telemetry.log_format;
    serve(flags).await.inspect_err(|error| {
        if let Some(Error::NeedsRebuild(cause)) = error.downcast_ref()
            && small_file::can_be_read_again()
        {
            tracing::error!("{cause}; restarting, to rebuild this node from its peers");
            tracing::error!("the restart failed: {}", restart::now());
        }
        // Log the final error as JSON, because a log collector would drop a line of plain text.
        if format == LogFormat::Json && tracing::enabled!(tracing::Level::ERROR) {
            tracing::error!("{error:#}");
            crate::exit::now(1);
        }
    })
}

async fn serve(flags: Serve) -> anyhow::Result<()> {
    let archive_url = flag_values::storage_url("--archive-url", flags.archive_url.as_deref())?;
    let backup_url = flag_values::storage_url("--backup-url", flags.backup_url.as_deref())?;
    let stateful_set = stateful_set(&flags)?;
    let timing = Timing::new(flags.heartbeat_interval, flags.election_timeout)
        .map_err(anyhow::Error::msg)?;
    let credentials = Credentials::read(flags.security)?;
    let mut stop_requested = std::pin::pin!(stop::requested(flags.stop_with_stdin)?);
    let (max_clients, max_others) = raise_open_file_limit();

    let open = async |address: &str, flag: &str| {
        let address = resolve(address, flag).await?;
        credentials.check_exposure(flag, address).and_then(|()| listen(address, flag)).map(Box::new)
    };
    let resp_listener = open(&flags.resp_addr, "--resp-addr").await?;
    let grpc_listener = open(&flags.grpc_addr, "--grpc-addr").await?;
    let http_listener = open(&flags.http_addr, "--http-addr").await?;
    let peer_listener = open(&flags.peer_addr, "--peer-addr").await?;
    let Discovery { sentinel_addr, sentinel_name, cluster_addr, advertise_host, proxy_protocol } =
        flags.discovery;
    let open_if = async |address: Option<String>, flag| match address {
        Some(address) => open(&address, flag).await.map(Some),
        None => Ok(None),
    };
    let cluster = open_if(cluster_addr, "--cluster-addr").await?;
    let sentinel = open_if(sentinel_addr, "--sentinel-addr").await?;
    let advertised = |listener: Option<&TcpListener>| advertised(listener?, advertise_host.clone());
    let client_addresses = ClientAddresses {
        resp: advertised(Some(&resp_listener)),
        cluster: advertised(cluster.as_deref()),
        sentinel: advertised(sentinel.as_deref()),
    };
    let mut addresses = String::new();
    for (name, listener) in [("Sentinel", &sentinel), ("Redis Cluster", &cluster)] {
        if let Some(listener) = listener {
            addresses += &format!("{name} on {}, ", listener.local_addr()?);
        }
    }
    let [cluster, sentinel] = [cluster, sentinel].map(|it| it.map(|it| it as Box<dyn Listener>));
    let discovery = DiscoveryPorts { cluster, sentinel, sentinel_name };
    addresses += &format!(
        "RESP on {}, gRPC on {}, HTTP on {} and peers on {}",
        resp_listener.local_addr()?,
        grpc_listener.local_addr()?,
        http_listener.local_addr()?,
        peer_listener.local_addr()?,
    );

    let instance =
        flags.name.as_ref().or(flags.advertise_addr.as_ref()).unwrap_or(&flags.peer_addr);
    let exporters = Exporters::start(&flags.telemetry, instance)?;
    let (security, peer_security) = (credentials.clients.clone(), credentials.peers.clone());
    let encryption_keys = credentials.encryption_keys.clone();
    credentials.reload_in_background()?;
    let config = Config {
        name: flags.name,
        data_dir: flags.data_dir,
        peers: flags.peers.unwrap_or_default().0,
        advertise_address: flags.advertise_addr,
        stateful_set,
        client_addresses,
        peer_security,
        memory_bytes: usize::try_from(flags.memory_budget)?,
        key_cache_bytes: flags.key_cache.map(usize::try_from).transpose()?,
        log_retention_bytes: flags.log_retention,
        disk_reserve_bytes: flags.disk_reserve,
        archive_url,
        backup_url,
        backup_backlog_bytes: flags.backup_backlog,
        encryption_keys,
        timing,
        scrub_bytes_per_second: flags.scrub_rate,
        salvage: flags.salvage,
    };
    // A damaged node may wait here for a long time, until a peer answers.
    let node = tokio::select! {
        biased;
        node = Node::start(Arc::new(RealMachine), config, peer_listener) => node?,
        () = &mut stop_requested => return Ok(()),
    };
    telemetry::observe(node.clone());
    let options = Options {
        security,
        proxies: proxy_protocol.unwrap_or_default().parse().map_err(anyhow::Error::msg)?,
        traces_per_second: exporters.sends_traces().then_some(flags.telemetry.traces_per_second),
        render_metrics: exporters.scraper(),
    };
    let gateway = Gateway::new(node.clone(), options);
    tracing::info!("{} serves {addresses}", node.name());

    tokio::select! {
    cause = node.failure() => return Err(anyhow!(cause).context("the node has stopped")),
    ended = tokio::spawn(resp::serve(resp_listener, discovery, gateway.clone(), max_clients)) => ended?.context("RESP")?,
    ended = tokio::spawn(grpc::serve(grpc_listener, gateway.clone(), max_others)) => ended?.context("gRPC")?,
    ended = tokio::spawn(http::serve(http_listener, gateway.clone(), max_others)) => ended.context("HTTP")?,
    () = stop_requested => tracing::info!("stopping"),
    }
    node.leave(gateway.drain()).await;
    let (stopped, ()) = tokio::join!(node.stop(), exporters.flush());
    Ok(stopped?)
}

fn stateful_set(flags: &Serve) -> anyhow::Result<Option<Arc<StatefulSet>>> {
    let Some(name) = &flags.statefulset else { return Ok(None) };
    let set = StatefulSet::from_environment(name, &flags.service_account_dir);
    let set = set.map_err(|problem| anyhow!("--statefulset: {problem}"))?;
    if set.is_none() {
        tracing::warn!("--statefulset has no effect, because this is not a Kubernetes pod");
    }
    Ok(set.map(Arc::new))
}

/// For a listener on every interface the host is left empty, which stands for that of the peer
/// address.
fn advertised(listener: &TcpListener, host: Option<String>) -> Option<Address> {
    let bound = listener.local_addr().ok()?;
    let own = Some(bound.ip()).filter(|ip| !ip.is_unspecified()).map(|ip| ip.to_string());
    Some(Address { host: host.or(own).unwrap_or_default(), port: bound.port().into() })
}

async fn resolve(address: &str, flag: &str) -> anyhow::Result<SocketAddr> {
    let found = lookup_host(address).await.ok().and_then(|mut all| all.next());
    found.with_context(|| {
        format!("cannot listen on {address}: no such host; choose another with {flag}")
    })
}

/// Binds a listener. An error tells the user to choose another address with `flag`.
pub fn listen(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(LISTEN_BACKLOG)
    };
    bind().map_err(|error: io::Error| match error.kind() {
        ErrorKind::AddrInUse => anyhow!("{address} is already in use; choose another with {flag}"),
        _ => anyhow!("cannot listen on {address}: {error}; choose another with {flag}"),
    })
}

/// Raises the limit on open files as far as is needed and allowed. Returns the connection limit for
/// RESP, and the limit for each of gRPC and HTTP.
fn raise_open_file_limit() -> (usize, usize) {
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
