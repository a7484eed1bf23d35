//! A test cluster and its nodes. Each node is an `asofkv serve` process with its own loopback
//! address and data directory.

use std::fs::{self, File};
use std::io;
use std::ops::{Index, IndexMut};
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};

use tempfile::TempDir;

use super::{
    Client, Process, Signal, Value, WAIT_TIMEOUT, asofkv, isolated, previous_release, private_host,
    wait_for, wait_until,
};

pub struct Cluster {
    pub nodes: Vec<Node>,
    dir: TempDir,
}

/// A node's settings, and its process while it runs.
pub struct Node {
    pub name: String,
    pub host: String,
    pub dir: PathBuf,
    pub peers: Vec<String>,
    pub flags: Vec<String>,
    pub env: Vec<(String, String)>,
    /// The password that the test's clients log in with.
    pub password: Option<String>,
    /// If set, the node gets an empty disk of this size, which lasts as long as its process.
    pub disk_mib: Option<u64>,
    /// If set, the node runs the previous release from its next start.
    pub is_previous_release: bool,
    process: Option<Process>,
}

impl Cluster {
    /// Starts a cluster, and waits until every node is ready.
    pub fn start(size: usize) -> Self {
        Self::start_with(size, &[])
    }

    pub fn start_with(size: usize, flags: &[&str]) -> Self {
        let mut cluster = Self::plan(size, flags);
        cluster.start_all();
        cluster
    }

    /// Configures a cluster without starting any node.
    pub fn plan(size: usize, flags: &[&str]) -> Self {
        let mut cluster = Self { nodes: Vec::new(), dir: TempDir::new().unwrap() };
        (0..size).for_each(|_| _ = cluster.add_node());
        let peers: Vec<_> =
            cluster.nodes.iter().filter(|_| size > 1).map(Node::peer_address).collect();
        for node in &mut cluster.nodes {
            node.peers.clone_from(&peers);
            node.add_flags(flags);
        }
        cluster
    }

    /// Adds a node without starting it. Its peers are the first three nodes.
    pub fn add_node(&mut self) -> &mut Node {
        let name = format!("n{}", self.nodes.len());
        let peers = self.nodes.iter().take(3).map(Node::peer_address).collect();
        self.nodes.push_mut(Node {
            host: private_host(),
            dir: self.dir.path().join(&name),
            name,
            peers,
            flags: Vec::new(),
            env: Vec::new(),
            password: None,
            disk_mib: None,
            is_previous_release: false,
            process: None,
        })
    }

    /// Returns a path in the cluster's temporary directory.
    pub fn path(&self, name: &str) -> String {
        self.dir.path().join(name).to_str().unwrap().to_owned()
    }

    pub fn file(&self, name: &str, contents: impl AsRef<[u8]>) -> String {
        fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }

    /// Makes the nodes require this password from their next start.
    pub fn protect(&mut self, password: &str) {
        let file = self.file("password", format!("{password}\n"));
        for node in &mut self.nodes {
            node.add_flags(&["--password-file", &file]);
            node.password = Some(password.to_owned());
        }
    }

    pub fn start_all(&mut self) {
        self.nodes.iter_mut().filter(|node| !node.is_started()).for_each(Node::start);
        self.nodes.iter().for_each(Node::wait_until_ready);
    }

    pub fn kill_all(&mut self) {
        self.running().for_each(|node| node.signal(Signal::KILL));
        self.nodes.iter_mut().for_each(Node::kill);
    }

    pub fn running(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_started())
    }

    pub fn endpoints(&self) -> Vec<String> {
        self.nodes.iter().map(Node::grpc_address).collect()
    }

    pub fn sdk(&self) -> asofkv_client::Client {
        sdk(self.endpoints())
    }

    pub fn leader(&self) -> usize {
        self.leader_among(&Vec::from_iter(
            (0..self.nodes.len()).filter(|&index| self[index].is_started()),
        ))
    }

    /// Waits until these nodes agree that one of them leads, and returns its index.
    pub fn leader_among(&self, indexes: &[usize]) -> usize {
        wait_for("a leader", || {
            let leader =
                *indexes.iter().find(|&&index| self[index].info("raft_role") == "leader")?;
            indexes
                .iter()
                .all(|&index| self[index].info("raft_leader") == self[leader].name)
                .then_some(leader)
        })
    }

    /// Returns the index of the leader, and the indexes of the other nodes.
    pub fn roles(&self) -> (usize, Vec<usize>) {
        let leader = self.leader();
        (leader, (0..self.nodes.len()).filter(|&index| index != leader).collect())
    }

    /// Waits until a field of `INFO` has this value on every running node.
    #[track_caller]
    pub fn wait_for_info(&self, name: &str, value: u64) {
        let what = format!("{name} to be {value}");
        wait_until(&what, || self.running().all(|node| node.info(name) == value.to_string()));
    }

    /// Sends a command to every running node, asserts that the replies are equal, and returns one.
    #[track_caller]
    pub fn agreed(&self, line: &str) -> Value {
        let mut replies: Vec<_> = self.running().map(|node| node.client().call(line)).collect();
        replies.dedup();
        assert_eq!(replies.len(), 1, "the nodes disagree on {line}");
        replies.remove(0)
    }
}

fn sdk(endpoints: Vec<String>) -> asofkv_client::Client {
    asofkv_client::Client::builder(endpoints)
        .writer("sdk")
        .build()
        .unwrap()
        .with_timeout(WAIT_TIMEOUT)
}

impl Index<usize> for Cluster {
    type Output = Node;

    fn index(&self, index: usize) -> &Node {
        &self.nodes[index]
    }
}

impl IndexMut<usize> for Cluster {
    fn index_mut(&mut self, index: usize) -> &mut Node {
        &mut self.nodes[index]
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for node in self.nodes.iter().filter(|_| std::thread::panicking()) {
            eprintln!("--- the log of {} ---\n{}", node.name, node.log());
        }
    }
}

impl Node {
    pub fn add_flags(&mut self, flags: &[&str]) {
        self.flags.extend(flags.iter().map(|&flag| flag.to_owned()));
    }

    pub fn address(&self) -> String {
        format!("{}:16379", self.host)
    }

    pub fn grpc_address(&self) -> String {
        format!("{}:17379", self.host)
    }

    pub fn http_address(&self) -> String {
        format!("{}:18379", self.host)
    }

    /// Returns an SDK client that uses only this node.
    pub fn sdk(&self) -> asofkv_client::Client {
        sdk(vec![self.grpc_address()])
    }

    pub fn peer_address(&self) -> String {
        format!("{}:19379", self.host)
    }

    pub fn command(&self) -> Command {
        let mut command = match self.disk_mib {
            _ if self.is_previous_release => previous_release("asofkv"),
            Some(size) => self.on_its_own_disk(size),
            None => asofkv(),
        };
        command
            .args(["serve", "--stop-with-stdin", "--name", &self.name, "--data-dir"])
            .arg(&self.dir);
        command.args(["--resp-addr", &self.address(), "--peer-addr", &self.peer_address()]);
        command.args(["--grpc-addr", &self.grpc_address()]);
        command.args(["--http-addr", &self.http_address()]);
        command.args(["--peers", &self.peers.join(",")]).args(&self.flags).envs(self.env.clone());
        command
    }

    /// Runs the node on a tmpfs in its own mount namespace, which needs no privileges or cleanup.
    fn on_its_own_disk(&self, mib: u64) -> Command {
        fs::create_dir_all(&self.dir).unwrap();
        let script = format!(r#"mount -t tmpfs -o size={mib}m tmpfs "$0" && exec "$@""#);
        let mut command = isolated("unshare");
        command.args(["--map-root-user", "--mount", "sh", "-c", &script]);
        command.arg(&self.dir).arg(asofkv().get_program());
        command
    }

    pub fn dir_as_seen_by_it(&self) -> PathBuf {
        self.in_proc(&format!("root{}", self.dir.display()))
    }

    pub fn start(&mut self) {
        let log =
            File::options().create(true).append(true).open(self.dir.with_extension("log")).unwrap();
        self.process =
            Some(Process(self.command().stdin(Stdio::piped()).stderr(log).spawn().unwrap()));
    }

    pub fn is_started(&self) -> bool {
        self.process.is_some()
    }

    pub fn wait_until_ready(&self) {
        let read = || self.connect()?.try_call("EXISTS anything");
        wait_until("a node to be ready", || read().is_ok_and(|reply| reply == ":0"));
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }

    /// Sends SIGTERM, and asserts that the node exits cleanly. Release 0.1.0 may crash instead,
    /// because it destroys RocksDB's global state while threads still use it.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        let status = self.wait_for_exit();
        let crash_signals = [Signal::ABORT, Signal::SEGV].map(|signal| Some(signal.as_raw()));
        let is_known_crash = self.is_previous_release && crash_signals.contains(&status.signal());
        assert!(status.success() || is_known_crash, "{} ended with {status}", self.name);
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        self.process.take().unwrap().wait()
    }

    fn connect(&self) -> io::Result<Client> {
        let mut client = Client::connect(&self.address())?;
        if let Some(password) = &self.password {
            assert_eq!(client.try_call(&format!("AUTH {password}"))?, "+OK");
        }
        Ok(client)
    }

    pub fn client(&self) -> Client {
        wait_for("a connection", || self.connect().ok())
    }

    /// Returns a field of `INFO`, or an empty string if the node does not answer.
    pub fn info(&self, name: &str) -> String {
        self.connect().ok().and_then(|mut client| client.info(name)).unwrap_or_default()
    }

    #[track_caller]
    pub fn info_number(&self, name: &str) -> u64 {
        self.info(name).parse().unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.dir.with_extension("log")).unwrap_or_default()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("{} to log {text:?}", self.name), || self.log().contains(text));
    }

    /// Returns the process's peak resident memory.
    pub fn peak_bytes(&self) -> u64 {
        self.memory_bytes("VmHWM:")
    }

    pub fn memory_bytes(&self, field: &str) -> u64 {
        self.process.as_ref().unwrap().memory_bytes(field).unwrap()
    }

    pub fn in_proc(&self, path: &str) -> PathBuf {
        format!("/proc/{}/{path}", self.process.as_ref().unwrap().0.id()).into()
    }
}
