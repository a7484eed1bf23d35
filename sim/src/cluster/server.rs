//! One simulated server: its machine, its data directory, and the node that may be running on it.

use std::cell::{Cell, RefCell};
use std::fs;
use std::future::pending;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use asofkv_cluster::{Config, Error, Node};
use asofkv_commands::acl::PasswordHash;
use asofkv_gateway::{ClientSecurity, Gateway, Options, grpc, http, resp};
use tokio::sync::{Mutex, Notify};
use tokio::time::sleep;
use turmoil::Sim;

use super::control::Control;
use crate::invariants::ReplicaState;
use crate::machine::SimMachine;

pub const PASSWORD: &str = "simulated";
pub const PEER_PORT: u16 = 9379;
const MAX_CONNECTIONS: usize = 10_000;
/// RocksDB does not flush by itself here, so the simulator does it at random times up to this apart.
const LONGEST_FLUSH_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Process {
    Absent,
    Running,
    /// The node has finished, and its tasks end with the current step.
    Exiting,
}

pub struct Server {
    pub name: String,
    pub machine: Arc<SimMachine>,
    /// A fault holds this lock while it stops the process and starts it again.
    pub process_lock: Mutex<()>,
    /// Whether the node is expected to stop because it has been removed from the cluster.
    pub may_be_removed: Cell<bool>,
    config: Config,
    control: Rc<Control>,
    process: Cell<Process>,
    node: RefCell<Option<Arc<Node>>>,
    stop_requested: RefCell<Rc<Notify>>,
    /// Each process gets its own copy of the data directory, under this number.
    generation: Cell<u32>,
    /// The applied index at which this process's invariants were last checked.
    checked_index: Cell<Option<u64>>,
}

impl Server {
    /// Adds a host to the simulation, without starting its node.
    pub fn register(
        sim: &mut Sim<'static>,
        control: Rc<Control>,
        machine: SimMachine,
        config: Config,
    ) -> Rc<Self> {
        let server = Rc::new(Self {
            name: config.name.clone().unwrap_or_default(),
            machine: Arc::new(machine),
            process_lock: Mutex::default(),
            may_be_removed: false.into(),
            config,
            control,
            process: Process::Absent.into(),
            node: RefCell::default(),
            stop_requested: RefCell::default(),
            generation: 0.into(),
            checked_index: None.into(),
        });
        let software = server.clone();
        sim.host(server.name.as_str(), move || software.clone().run());
        sim.crash(server.name.as_str());
        server
    }

    /// Returns the node, once it has opened its storage and until it stops.
    pub fn node(&self) -> Option<Arc<Node>> {
        self.node.borrow().clone()
    }

    pub fn is_running(&self) -> bool {
        self.process.get() != Process::Absent
    }

    pub fn data_dir(&self) -> PathBuf {
        self.config.data_dir.join(self.generation.get().to_string())
    }

    pub async fn start(self: &Rc<Self>) {
        let server = self.clone();
        let start = move |sim: &mut Sim<'_>| {
            assert!(!server.is_running(), "{} is already running", server.name);
            server.process.set(Process::Running);
            sim.bounce(server.name.as_str());
        };
        self.control.run(start).await;
    }

    /// Ends the process at once, as SIGKILL does. Returns whether it was running.
    pub async fn kill(self: &Rc<Self>) -> bool {
        let server = self.clone();
        self.control.run(move |sim| server.end_process(sim)).await
    }

    /// Switches the machine off. Returns how many writes to the log were lost.
    pub async fn cut_power(self: &Rc<Self>, surviving_share: f64) -> usize {
        let server = self.clone();
        let cut = move |sim: &mut Sim<'_>| {
            server.end_process(sim);
            sim.crash(server.name.as_str());
            server.machine.clock.reboot();
            server.machine.log.lose_power(surviving_share)
        };
        self.control.run(cut).await
    }

    /// Asks the node to shut down, as SIGTERM does.
    pub fn request_stop(&self) {
        self.stop_requested.borrow().notify_one();
    }

    /// Gives a stopped server an empty disk.
    pub fn erase_disk(&self) {
        assert!(!self.is_running(), "{} is still running", self.name);
        self.generation.set(self.generation.get() + 1);
        self.machine.log.erase();
    }

    /// Drops the process's tasks. The host stays up, and so refuses connections.
    ///
    /// RocksDB would flush its memtables when it is dropped, so the next process gets a copy of the
    /// files from before that.
    fn end_process(&self, sim: &mut Sim<'_>) -> bool {
        if self.process.replace(Process::Absent) == Process::Absent {
            return false;
        }
        let old = self.data_dir();
        self.generation.set(self.generation.get() + 1);
        copy_directory(&old, &self.data_dir()).expect("the data directory can be copied");
        drop((self.node.take(), self.stop_requested.take(), self.checked_index.take()));
        sim.bounce(self.name.as_str());
        let _ = fs::remove_dir_all(old);
        true
    }

    /// Ends a process that has finished, and checks the invariants if the node has applied more.
    pub fn after_step(&self, sim: &mut Sim<'_>) {
        if self.process.get() == Process::Exiting {
            self.end_process(sim);
        }
        if let Err(violation) = self.check_invariants() {
            self.machine.monitor.report(violation);
        }
    }

    fn check_invariants(&self) -> Result<(), String> {
        let Some(node) = &*self.node.borrow() else { return Ok(()) };
        let (name, replica) = (&self.name, node.group().replica());
        let applied = replica.progress().index;
        match (self.checked_index.replace(applied), applied) {
            (checked, _) if checked > applied => {
                Err(format!("{name}'s applied index went back from {checked:?} to {applied:?}"))
            }
            (checked, Some(index)) if checked < applied => {
                let state = ReplicaState::of(replica, index);
                let state = state.map_err(|error| format!("{name} cannot be read: {error}"))?;
                self.machine.monitor.invariants.lock().check_state(name, index, state)
            }
            _ => Ok(()),
        }
    }

    /// The host's software. It never returns, because turmoil cannot crash a host that has.
    async fn run(self: Rc<Self>) -> turmoil::Result {
        if self.process.get() == Process::Running {
            match self.serve().await {
                Err(error) if !self.is_expected(&error) => {
                    self.machine.monitor.report(format!("{} stopped: {error:#}", self.name));
                }
                _ => self.process.set(Process::Exiting),
            }
        }
        pending().await
    }

    fn is_expected(&self, error: &anyhow::Error) -> bool {
        let is_removed = |problem: &str| problem.contains("has been removed from its cluster");
        self.may_be_removed.get() && is_removed(&error.to_string())
    }

    /// Does what `asofkv serve` does.
    async fn serve(&self) -> anyhow::Result<()> {
        let (network, stop_requested) =
            (&self.machine.network, self.stop_requested.borrow().clone());
        let (resp, grpc, http) =
            (network.listen(6379).await?, network.listen(7379).await?, network.listen(8379).await?);
        let config = Config { data_dir: self.data_dir(), ..self.config.clone() };
        let node =
            Node::start(self.machine.clone(), config, network.listen(PEER_PORT).await?).await?;
        self.node.replace(Some(node.clone()));
        let security = Arc::new(ClientSecurity::default());
        security.set_password(PasswordHash::of(PASSWORD.as_bytes()));
        let options = Options {
            security,
            proxies: Default::default(),
            traces_per_second: None,
            render_metrics: Box::new(String::new),
        };
        let gateway = Gateway::new(node.clone(), options);
        tokio::select! {
            cause = node.failure() => return Err(cause.into()),
            cause = flush_at_random_times(&node) => return Err(cause.into()),
            ended = tokio::spawn(resp::serve(resp, Default::default(), gateway.clone(), MAX_CONNECTIONS)) => ended?.context("RESP")?,
            ended = tokio::spawn(grpc::serve(grpc, gateway.clone(), MAX_CONNECTIONS)) => ended?.context("gRPC")?,
            ended = tokio::spawn(http::serve(http, gateway.clone(), MAX_CONNECTIONS)) => ended.context("HTTP")?,
            () = stop_requested.notified() => {}
        }
        node.leave(gateway.drain()).await;
        Ok(node.stop().await?)
    }
}

async fn flush_at_random_times(node: &Node) -> Error {
    loop {
        sleep(LONGEST_FLUSH_INTERVAL.mul_f64(rand::random())).await;
        if let Err(error) = node.group().replica().state().store.sync() {
            return error.into();
        }
    }
}

/// Copies a directory. It skips a file that vanishes, as RocksDB deletes obsolete ones on a thread
/// of its own.
fn copy_directory(from: &Path, to: &Path) -> io::Result<()> {
    let unless_gone = |result: io::Result<()>| match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result,
    };
    fs::create_dir_all(to)?;
    unless_gone(fs::read_dir(from).and_then(|mut entries| {
        entries.try_for_each(|entry| {
            let (from, to) = entry.map(|entry| (entry.path(), to.join(entry.file_name())))?;
            unless_gone(if from.is_dir() {
                copy_directory(&from, &to)
            } else {
                fs::copy(from, to).map(drop)
            })
        })
    }))
}
