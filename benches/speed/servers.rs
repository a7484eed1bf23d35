//! Starts three nodes of AsofKV or of a peer on loopback, with their data on the project's disk.

use std::fs::File;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

pub const ASOFKV: &str = "target/release/asofkv";
/// `.build/peers.sh` installs these two if it can.
const VALKEY: &str = "target/peers/bin/valkey-server";
const KVROCKS: &str = "target/peers/bin/kvrocks";

pub struct Servers {
    /// The system's name in the tables.
    pub name: &'static str,
    pub hosts: [String; 3],
    /// The index of the leader, or of the primary.
    pub leader: usize,

    commands: Vec<Command>,
    processes: Vec<Child>,
    dir: TempDir,
}

pub const RESP_PORT: u16 = 16379;
pub const GRPC_PORT: u16 = 17379;
const HTTP_PORT: u16 = 18379;
const PEER_PORT: u16 = 19379;

pub fn output(command: &mut Command) -> Result<String> {
    let output = command.stdin(Stdio::null()).output().with_context(|| format!("{command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {output:?}");
    Ok(String::from_utf8(output.stdout)?)
}

pub fn versions() -> Result<String> {
    let first_line =
        |program| Ok(output(Command::new(program).arg("--version"))?.lines().take(1).collect());
    let kvrocks = Path::new(KVROCKS).exists().then_some(KVROCKS);
    let programs = [ASOFKV, valkey_or_redis().1, "etcd"].into_iter().chain(kvrocks);
    Ok(programs.map(first_line).collect::<Result<Vec<String>>>()?.join("\n"))
}

/// Returns the name and the program of Valkey, or of the system's Redis if Valkey is not installed.
fn valkey_or_redis() -> (&'static str, &'static str) {
    if Path::new(VALKEY).exists() { ("Valkey", VALKEY) } else { ("Redis", "redis-server") }
}

pub async fn wait_until(what: &str, mut holds: impl AsyncFnMut() -> bool) -> Result<()> {
    let began = Instant::now();
    while !holds().await {
        ensure!(began.elapsed() < Duration::from_secs(120), "waited in vain for {what}");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Ok(())
}

impl Servers {
    pub const ASOFKV: &str = "AsofKV";

    /// The arguments are separated by spaces. A tab stands for a space within one.
    fn start(
        name: &'static str,
        program: &str,
        arguments: impl Fn(&Self, usize) -> String,
    ) -> Result<Self> {
        let subnet = rand::random_range(2..250);
        let hosts = [1, 2, 3].map(|host| format!("127.{subnet}.0.{host}"));
        let dir = tempfile::tempdir_in(std::path::absolute(crate::OUT)?)?;
        let mut servers =
            Self { name, hosts, leader: 0, commands: Vec::new(), processes: Vec::new(), dir };
        for node in 0..3 {
            std::fs::create_dir(servers.data(node))?;
            let (log, mut command) =
                (File::create(servers.data(node).with_extension("log"))?, Command::new(program));
            let arguments = arguments(&servers, node);
            let [data, archive] = [servers.data(node), servers.dir.path().join("archive")]
                .map(|dir| dir.display().to_string());
            command.args(arguments.trim_end().split(' ').map(|word| {
                word.replace('\t', " ").replace("DATA", &data).replace("ARCHIVE", &archive)
            }));
            command.env_clear().envs(std::env::var("PATH").map(|path| ("PATH", path)));
            servers.processes.push(command.stdout(log.try_clone()?).stderr(log).spawn()?);
            servers.commands.push(command);
        }
        Ok(servers)
    }

    pub fn data(&self, node: usize) -> PathBuf {
        self.dir.path().join(format!("n{node}"))
    }

    pub async fn asofkv() -> Result<Self> {
        Self::asofkv_with("").await
    }

    pub async fn asofkv_with(flags: &str) -> Result<Self> {
        Self::of_build(ASOFKV, flags).await
    }

    pub async fn of_build(program: &str, flags: &str) -> Result<Self> {
        let mut servers = Self::start(Self::ASOFKV, program, |servers, node| {
            let (host, peers) = (
                &servers.hosts[node],
                servers.hosts.each_ref().map(|host| format!("{host}:{PEER_PORT}")),
            );
            format!(
                "serve --name n{node} --data-dir DATA --peers {} --peer-addr {host}:{PEER_PORT} \
                 --resp-addr {host}:{RESP_PORT} --grpc-addr {host}:{GRPC_PORT} --http-addr {host}:{HTTP_PORT} \
                 --archive-url file://ARCHIVE {flags}",
                peers.join(",")
            )
        })?;
        servers.wait_for_asofkv().await.map(|()| servers)
    }

    async fn wait_for_asofkv(&mut self) -> Result<()> {
        let roles =
            |role| (0..3).filter(|&node| self.says(node, "INFO raft", role)).collect::<Vec<_>>();
        wait_until("two followers", async || roles("raft_role:follower").len() == 2).await?;
        wait_until("a leader", async || !roles("raft_role:leader").is_empty()).await?;
        self.leader = roles("raft_role:leader")[0];
        Ok(())
    }

    pub async fn valkey() -> Result<Self> {
        // The two spaces after `--save` pass an empty argument, which disables snapshots.
        let options = "--protected-mode no --save  --appendonly yes --appendfsync always \
                       --repl-diskless-sync-delay 0";
        Self::primary_with_replicas(valkey_or_redis(), options).await
    }

    /// Starts three separate servers that keep nothing on disk by themselves, to import from.
    pub async fn sources() -> Result<Self> {
        let (name, program) = valkey_or_redis();
        let options = "--protected-mode no --save  --repl-diskless-sync-delay 0 --dir DATA";
        let servers = Self::start(name, program, |servers, node| {
            format!("--bind {} --port {RESP_PORT} {options}", servers.hosts[node])
        })?;
        wait_until("the source", async || servers.says(0, "PING", "PONG")).await.map(|()| servers)
    }

    /// Returns `None` if Kvrocks is not installed.
    pub async fn kvrocks_with(options: &str) -> Result<Option<Self>> {
        if !Path::new(KVROCKS).exists() {
            return Ok(None);
        }
        let options = format!("--rocksdb.write_options.sync yes --log-dir stdout {options}");
        Self::primary_with_replicas(("Kvrocks", KVROCKS), options.trim_end()).await.map(Some)
    }

    async fn primary_with_replicas(
        (name, program): (&'static str, &str),
        options: &str,
    ) -> Result<Self> {
        let servers = Self::start(name, program, |servers, node| {
            let (host, primary) = (&servers.hosts[node], &servers.hosts[0]);
            let role = (node > 0).then(|| format!(" --slaveof {primary}\t{RESP_PORT}"));
            format!(
                "--bind {host} --port {RESP_PORT} --dir DATA {options}{}",
                role.unwrap_or_default()
            )
        })?;
        let replicate = async || {
            (1..3).all(|node| servers.says(node, "INFO replication", "master_link_status:up"))
        };
        wait_until("the replicas", replicate).await.map(|()| servers)
    }

    pub async fn etcd() -> Result<Self> {
        let mut servers = Self::start("etcd", "etcd", |servers, node| {
            let peer = |node: usize| format!("http://{}:{PEER_PORT}", servers.hosts[node]);
            let (own, clients) = (peer(node), format!("http://{}", servers.grpc(node)));
            format!(
                "--name n{node} --data-dir DATA --listen-peer-urls {own} --initial-advertise-peer-urls {own} \
                 --listen-client-urls {clients} --advertise-client-urls {clients} --initial-cluster {}",
                [0, 1, 2].map(|node| format!("n{node}={}", peer(node))).join(",")
            )
        })?;
        let (mut node, leads) = (0, async |address| {
            let status =
                etcd_client::Client::connect([address], None).await.ok()?.status().await.ok()?;
            Some(status.header()?.member_id() == status.leader())
        });
        let finds_the_leader = async || {
            node = (node + 1) % 3;
            leads(servers.grpc(node)).await == Some(true)
        };
        wait_until("etcd's leader", finds_the_leader).await?;
        servers.leader = node;
        Ok(servers)
    }

    pub fn follower(&self) -> usize {
        (self.leader + 1) % 3
    }

    pub fn grpc(&self, node: usize) -> String {
        format!("{}:{GRPC_PORT}", self.hosts[node])
    }

    pub fn connect(&self, node: usize) -> Result<TcpStream> {
        let stream = TcpStream::connect((&*self.hosts[node], RESP_PORT))?;
        Ok(stream.set_nodelay(true).map(|()| stream)?)
    }

    pub fn redis_tool(&self, program: &str, node: usize, arguments: &str) -> Result<String> {
        let mut command = Command::new(program);
        output(
            command
                .args(["-h", &self.hosts[node], "-p", &RESP_PORT.to_string()])
                .args(arguments.split(' ')),
        )
    }

    pub fn says(&self, node: usize, command: &str, text: &str) -> bool {
        self.redis_tool("redis-cli", node, command).is_ok_and(|reply| reply.contains(text))
    }

    pub fn pids(&self) -> impl Iterator<Item = u32> {
        self.processes.iter().map(Child::id)
    }

    /// Returns one of a node's Prometheus metrics, if it has that metric.
    pub fn metric(&self, node: usize, name: &str) -> Option<u64> {
        let mut http = TcpStream::connect((&*self.hosts[node], HTTP_PORT)).ok()?;
        let mut response = String::new();
        http.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").ok()?;
        http.read_to_string(&mut response).ok()?;
        let line = response.lines().find(|line| !line.starts_with('#') && line.contains(name))?;
        line.rsplit(' ').next()?.parse().ok()
    }

    pub fn log(&self, node: usize) -> String {
        std::fs::read_to_string(self.data(node).with_extension("log")).unwrap_or_default()
    }

    /// Returns the highest peak of resident memory among the nodes.
    pub fn peak_bytes(&self) -> Result<u64> {
        let peak = |pid| {
            let status = std::fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
            let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
            Some(line.trim_end_matches("kB").trim().parse::<u64>().ok()? << 10)
        };
        self.pids().filter_map(peak).max().context("no node is running")
    }

    /// Kills a node, and starts it again.
    pub fn restart(&mut self, node: usize) -> Result<()> {
        self.restart_after(node, |_| Ok(()))
    }

    pub fn restart_empty(&mut self, node: usize) -> Result<()> {
        self.restart_after(node, std::fs::remove_dir_all)
    }

    fn restart_after(
        &mut self,
        node: usize,
        change_data: fn(PathBuf) -> std::io::Result<()>,
    ) -> Result<()> {
        self.processes[node].kill()?;
        self.processes[node].wait()?;
        change_data(self.data(node))?;
        self.processes[node] = self.commands[node].spawn()?;
        Ok(())
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        for process in &mut self.processes {
            let _ = process.kill().and_then(|()| process.wait());
        }
    }
}
