mod client;
mod cluster;
mod disk;
mod load;
mod proxy;

use std::net::TcpListener;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

pub use client::{Client, Value};
pub use cluster::{Cluster, Node};
pub use disk::FaultyDisk;
pub use load::Load;
pub use proxy::Network;
pub use rustix::process::Signal;

/// Only ever reached by a failing test, so it can be generous.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `probe` finds something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// A loopback address of the test's own, on which fixed ports stay free across restarts.
pub fn private_host() -> String {
    let byte = || rand::random_range(2..250);
    format!("127.{}.{}.{}", byte(), byte(), byte())
}

pub fn is_free(address: &str) -> bool {
    TcpListener::bind(address).is_ok()
}

/// The binary under test, deaf to any `ASOFKV_*` variables of the person who runs the tests.
pub fn asofkv() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_asofkv"));
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"ASOFKV_"))
    {
        command.env_remove(name);
    }
    command
}

/// A child that is killed with its test.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.0), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_for("a process to exit", || self.0.try_wait().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
