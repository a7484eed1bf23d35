//! The harness for the end-to-end tests. It starts clusters of real processes, talks to them, and
//! injects faults. This file has the helpers for waiting and for running processes.

mod certificates;
mod client;
mod clock;
mod cluster;
mod command_line;
mod damage;
mod dev;
mod disk;
pub mod forger;
mod http;
mod load;
mod proxy;
mod redis;
mod s3;
mod seaweedfs;
pub mod side_state;

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

pub use self::redis::{Redis, Release};
pub use certificates::certify;
pub use client::{Client, Value};
pub use clock::{FakeClock, TEN_YEARS};
pub use cluster::{Cluster, Node};
pub use command_line::{in_chromium, on_a_terminal, outcome, refusal};
pub use damage::{flip_bit, overwrite};
pub use dev::{dev, dev_addresses, free_dev_port, spawn_dev, start_dev};
pub use disk::FaultyDisk;
pub use http::request_for;
pub use load::Load;
pub use proxy::Network;
pub use rustix::process::Signal;
pub use s3::{Fault, S3};
pub use seaweedfs::SeaweedFs;

/// The timeout for every wait. Only a failing test reaches it, so it can be generous.
pub const WAIT_TIMEOUT: Duration = Duration::from_secs(60);

pub const PROJECT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

/// Polls until `probe` finds something.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(started.elapsed() < WAIT_TIMEOUT, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Returns a random loopback address. Each node gets its own, so fixed ports stay free across
/// restarts.
pub fn private_host() -> String {
    let byte = || rand::random_range(2..250);
    format!("127.{}.{}.{}", byte(), byte(), byte())
}

pub fn is_free(address: &str) -> bool {
    TcpListener::bind(address).is_ok()
}

/// Returns random text that does not compress.
pub fn noise(len: usize) -> String {
    rand::distr::SampleString::sample_string(&rand::distr::Alphanumeric, &mut rand::rng(), len)
}

/// Returns the total size of the files under a directory. Files may be deleted while it runs.
pub fn bytes_under(dir: &Path) -> u64 {
    let entries = std::fs::read_dir(dir).into_iter().flatten().flatten();
    let bytes = |entry: std::fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() => bytes_under(&entry.path()),
        found => found.map_or(0, |found| found.len()),
    };
    entries.map(bytes).sum()
}

pub fn files_under(dir: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

/// Returns the files under a directory that contain a text. Files may be deleted while it runs.
pub fn files_with(dir: &Path, text: &str) -> Vec<PathBuf> {
    let mut grep = isolated("grep");
    let found =
        grep.args(["--recursive", "--files-with-matches", "--fixed-strings", text]).arg(dir);
    String::from_utf8(found.output().unwrap().stdout).unwrap().lines().map(Into::into).collect()
}

/// The binary under test.
pub fn asofkv() -> Command {
    isolated(env!("CARGO_BIN_EXE_asofkv"))
}

/// A program of the previous release, which `.build/previous-release.sh` builds.
pub fn previous_release(program: &str) -> Command {
    let path = format!("{PROJECT}/target/previous-release/{program}");
    assert!(Path::new(&path).exists(), "`make test` builds {path}");
    isolated(&path)
}

/// The Python that has the packages from `.build/python.sh`.
pub fn python() -> Command {
    let path = format!("{PROJECT}/target/python/bin/python");
    assert!(Path::new(&path).exists(), "`make test` installs {path}");
    isolated(&path)
}

/// Builds a command with an almost empty environment, so that the settings, cloud accounts and
/// proxies of whoever runs the tests cannot affect it.
pub fn isolated(program: &str) -> Command {
    let mut command = Command::new(program);
    command
        .env_clear()
        .envs(std::env::vars_os().filter(|(name, _)| name == "PATH" || name == "RUST_BACKTRACE"));
    command
}

/// A child process that is killed when this is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(rustix::process::Pid::from_child(&self.0), signal).unwrap();
        // The other threads keep running until one of them has been scheduled to take the signal.
        if signal == Signal::STOP {
            wait_until("the process to stop", || self.is_stopped());
        }
    }

    fn is_stopped(&self) -> bool {
        let mut threads = std::fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap();
        threads.all(|thread| {
            let status = std::fs::read_to_string(thread.unwrap().path().join("status"));
            status.is_ok_and(|status| status.contains("State:\tT"))
        })
    }

    /// Reads a memory field from `/proc/PID/status`. Returns `None` once the process has exited.
    pub fn memory_bytes(&self, field: &str) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id())).ok()?;
        let kibibytes =
            status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"))?;
        Some(kibibytes.trim().parse::<u64>().unwrap() << 10)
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
