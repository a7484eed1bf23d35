//! `asofkv dev`: runs a local cluster. Each node is a child process, so it can be killed to try out
//! a failover.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};
use tokio::time::{sleep, timeout};

use crate::flags::{Dev, Discovery};
use crate::{demo, serve, stop};

/// Each listener's flag, and the offset of its port from the RESP port.
const LISTENERS: [(&str, u16); 4] =
    [("--resp-addr", 0), ("--grpc-addr", 1000), ("--http-addr", 2000), ("--peer-addr", 3000)];
const POLL_INTERVAL: Duration = Duration::from_millis(50);
const STOP_TIMEOUT: Duration = Duration::from_secs(20);

struct DevNode {
    name: String,
    /// The addresses are in the order of `LISTENERS`.
    addresses: [String; 4],
    arguments: Vec<String>,
    log: PathBuf,
    child: Child,
}

pub async fn run(flags: Dev) -> anyhow::Result<()> {
    let stop_requested = stop::requested(false)?;
    let addresses =
        |node: u16| LISTENERS.map(|(_, above)| format!("127.0.0.1:{}", flags.port + above + node));
    let addresses: Vec<_> = (0..flags.nodes).map(addresses).collect();
    for address in addresses.iter().flatten() {
        serve::listen(address.parse()?, "--port (with make: make run PORT=7000)")?;
    }
    check_size(&flags)?;
    let first_node = flags.data_dir.join("node1");
    let view = flags.demo.then(|| demo::prepare(&flags.data_dir, &first_node)).transpose()?;

    let peers: Vec<_> = addresses.iter().map(|[.., peer]| peer.as_str()).collect();
    let start = |(index, own)| {
        let more = discovery_arguments(&flags.discovery, index as u16)?;
        DevNode::start(&flags.data_dir, index + 1, own, &peers.join(","), more)
    };
    let mut nodes = addresses.iter().enumerate().map(start).collect::<anyhow::Result<Vec<_>>>()?;
    let outcome = tokio::select! {
        // Ctrl-C also reaches the nodes. Check for it first, so that their exit is not an error.
        biased;
        () = stop_requested => Ok(()),
        failure = supervise(&mut nodes, &flags, view.as_deref().unwrap_or_default()) => failure,
    };

    nodes.iter_mut().for_each(|node| drop(node.child.stdin.take()));
    for node in &mut nodes {
        if timeout(STOP_TIMEOUT, node.child.wait()).await.is_err() {
            node.child.kill().await?;
        }
    }
    outcome.map(|()| say(&format!("Stopped. The data stays in {}.", flags.data_dir.display())))
}

/// Returns the flags for the node with this index, whose ports are that much higher.
fn discovery_arguments(flags: &Discovery, index: u16) -> anyhow::Result<Vec<String>> {
    let shifted = |address: &String| {
        let (host, port) = address.rsplit_once(':')?;
        Some(format!("{host}:{}", port.parse::<u16>().ok()?.checked_add(index)?))
    };
    let [sentinel, cluster] = [&flags.sentinel_addr, &flags.cluster_addr].map(|address| {
        let too_high = "each node takes the next port, so give a lower one";
        address.as_ref().map(|address| shifted(address).context(too_high)).transpose()
    });
    let values = [
        ("--sentinel-name", flags.sentinel_addr.as_ref().map(|_| flags.sentinel_name.clone())),
        ("--sentinel-addr", sentinel?),
        ("--cluster-addr", cluster?),
        ("--advertise-host", flags.advertise_host.clone()),
        ("--proxy-protocol", flags.proxy_protocol.clone()),
    ];
    Ok(values.into_iter().filter_map(|(flag, value)| Some(format!("{flag}={}", value?))).collect())
}

/// Creates the nodes' directories. An existing cluster must keep its size, because fewer nodes
/// might have no quorum.
fn check_size(Dev { data_dir, nodes, .. }: &Dev) -> anyhow::Result<()> {
    let existing = (1..).take_while(|n| data_dir.join(format!("node{n}")).exists()).count();
    ensure!(
        existing == 0 || existing == usize::from(*nodes),
        "{} holds a cluster of {existing}; use --nodes {existing} or another --data-dir",
        data_dir.display()
    );
    (1..=*nodes)
        .try_for_each(|n| fs::create_dir_all(data_dir.join(format!("node{n}"))))
        .with_context(|| format!("cannot create {}; choose another --data-dir", data_dir.display()))
}

/// Waits for the nodes to start, and reports each one that exits. It returns only with an error.
async fn supervise(nodes: &mut Vec<DevNode>, flags: &Dev, view: &str) -> anyhow::Result<()> {
    say(&format!("Starting {} node(s) in {} ...", flags.nodes, flags.data_dir.display()));
    for index in 0..nodes.len() {
        while !nodes[index].is_ready().await {
            if let Some(node) = take_exited(nodes) {
                return Err(anyhow!("{} could not start: {}", node.name, node.startup_error()));
            }
            sleep(POLL_INTERVAL).await;
        }
    }
    say(&welcome(nodes, flags, view));

    while !nodes.is_empty() {
        sleep(POLL_INTERVAL).await;
        if let Some(node) = take_exited(nodes) {
            let (program, arguments) = (std::env::current_exe()?, node.arguments.join(" "));
            say(&format!("{} has stopped; its log is {}.", node.name, node.log.display()));
            say(&format!("To bring it back:\n  {} {arguments}", program.display()));
        }
    }
    bail!("every node has stopped")
}

fn take_exited(nodes: &mut Vec<DevNode>) -> Option<DevNode> {
    let exited = nodes.iter_mut().position(|node| !matches!(node.child.try_wait(), Ok(None)));
    exited.map(|index| nodes.remove(index))
}

/// Builds the startup message. `view` is the URL fragment at which the console should open.
fn welcome(nodes: &[DevNode], flags: &Dev, view: &str) -> String {
    let row = |name: &str, pid: &str, [resp, grpc, http]: [&str; 3]| {
        format!("  {name:<6} {pid:<8} {resp:<16} {grpc:<16} {http}\n")
    };
    let mut text =
        format!("\nAsofKV is ready.\n\n{}", row("node", "pid", ["RESP", "gRPC", "HTTP"]));
    for DevNode { name, addresses: [resp, grpc, http, _], child, .. } in nodes {
        text += &row(name, &child.id().unwrap_or_default().to_string(), [resp, grpc, http]);
    }
    let Discovery { sentinel_addr, cluster_addr, .. } = &flags.discovery;
    for (kind, address) in [("Sentinel", sentinel_addr), ("Cluster", cluster_addr)] {
        if let Some(address) = address {
            text += &format!(
                "\n{kind} clients connect to {address}, and the next port of each further node.\n"
            );
        }
    }
    let port = |node: u16| flags.port + node % flags.nodes;
    let [_, grpc, http, _] = &nodes[0].addresses;
    let suggestions = if flags.demo {
        format!(
            "The keys under demo: are a made-up shop, whose prices a bad deploy has poisoned.\n\
             docs/incident.md walks through it. Try:\n\n  \
             {} changes -7d --prefix demo: --writer demo-deploy --limit 3 --endpoints {grpc}",
            std::env::args().next().unwrap_or_default()
        )
    } else {
        format!(
            "Try:\n\n  redis-cli -p {} SET price 10\n  redis-cli -p {} INCRBY price 5\n  \
             redis-cli -p {} HISTORY price",
            port(0),
            port(1),
            port(2)
        )
    };
    format!(
        "{text}\n{suggestions}\n\nThe console is at http://{http}/{view}\nCtrl-C stops every node."
    )
}

/// Prints a line. Unlike `println!`, it does not panic on a closed pipe.
fn say(text: &str) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

impl DevNode {
    fn start(
        data_dir: &Path,
        number: usize,
        addresses: &[String; 4],
        peers: &str,
        more_arguments: Vec<String>,
    ) -> anyhow::Result<Self> {
        let name = format!("node{number}");
        let (dir, log) = (data_dir.join(&name), data_dir.join(format!("{name}.log")));
        let dir = dir.to_str().context("--data-dir is not valid UTF-8")?;
        let mut arguments = vec!["serve", "--name", &name, "--data-dir", dir, "--peers", peers];
        arguments.extend(
            LISTENERS.iter().zip(addresses).flat_map(|((flag, _), address)| [*flag, address]),
        );
        let arguments: Vec<_> =
            arguments.into_iter().map(str::to_owned).chain(more_arguments).collect();

        let log_file = File::options().create(true).append(true).open(&log);
        let child = Command::new(std::env::current_exe()?)
            .args(&arguments)
            .arg("--stop-with-stdin")
            .env_remove("ASOFKV_ADVERTISE_ADDR")
            .env_remove("ASOFKV_CONFIG")
            .env_remove("ASOFKV_LOG_FORMAT")
            .env_remove("ASOFKV_TLS_CERT")
            .env_remove("ASOFKV_TLS_KEY")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(log_file.with_context(|| format!("cannot write {}", log.display()))?)
            .spawn()?;
        Ok(Self { name, addresses: addresses.clone(), arguments, log, child })
    }

    async fn is_ready(&self) -> bool {
        let ask = async {
            let mut http = TcpStream::connect(&self.addresses[2]).await?;
            http.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").await?;
            let mut status_line = [0; 12];
            http.read_exact(&mut status_line).await.map(|_| status_line.ends_with(b"200"))
        };
        matches!(timeout(Duration::from_secs(2), ask).await, Ok(Ok(true)))
    }

    fn startup_error(&self) -> String {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let error = log
            .lines()
            .rev()
            .find_map(|line| line.strip_prefix("asofkv: ").or(line.strip_prefix("error: ")));
        error.map_or_else(|| format!("see {}", self.log.display()), str::to_owned)
    }
}
