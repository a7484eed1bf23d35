//! A real Redis or Valkey server, to compare with, to import from or to export to.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::{Client, PROJECT, Process, private_host, wait_for};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Release {
    Redis6,
    Redis7,
    Redis8,
    Valkey,
}

pub struct Redis {
    pub address: String,
    process: Option<Process>,
    command: Command,
    dir: TempDir,
}

impl Redis {
    /// Starts the system's Redis 7.0.
    pub fn start(flags: &[&str]) -> Self {
        Self::of(Release::Redis7, flags).unwrap()
    }

    /// Starts Valkey, for the commands that Redis 7.0 lacks.
    pub fn valkey() -> Option<Self> {
        Self::of(Release::Valkey, &[])
    }

    /// Returns `None` if `make test` could not install that server, which `.ci/run` does not accept.
    pub fn of(release: Release, flags: &[&str]) -> Option<Self> {
        let prefix = [Some("redis-6"), None, Some("redis-8"), Some("peers")][release as usize];
        let program = prefix.map(|prefix| format!("{PROJECT}/target/{prefix}/bin/redis-server"));
        if program.as_ref().is_some_and(|program| !Path::new(program).exists()) {
            eprintln!("This test is skipped, because {release:?} is not installed.");
            return None;
        }
        let (host, dir) = (private_host(), TempDir::new().unwrap());
        let mut command = Command::new(program.as_deref().unwrap_or("redis-server"));
        command.args(["--bind", &host, "--port", "16379", "--save", "", "--protected-mode", "no"]);
        command.args(["--repl-diskless-sync-delay", "0"]).args(flags);
        command.current_dir(&dir).stdout(Stdio::null());
        let mut server = Self { address: format!("{host}:16379"), process: None, command, dir };
        server.restart();
        Some(server)
    }

    /// Kills the server if it is running, and starts it with the files that it has.
    pub fn restart(&mut self) {
        self.process = None;
        self.process = Some(Process(self.command.spawn().expect("redis-server is installed")));
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn host(&self) -> &str {
        self.address.trim_end_matches(":16379")
    }

    /// If the server has been started, this waits until it answers.
    pub fn url(&self) -> String {
        if self.process.is_some() {
            self.client();
        }
        format!("redis://{}", self.address)
    }

    pub fn dump_file(&self) -> PathBuf {
        self.dir.path().join("dump.rdb")
    }

    /// Waits until the server has loaded its data.
    pub fn client(&self) -> Client {
        wait_for("redis-server", || {
            let mut client = Client::connect(&self.address).ok()?;
            let reply = client.try_call("PING").ok()?;
            (!reply.to_string().starts_with("-LOADING")).then_some(client)
        })
    }
}
