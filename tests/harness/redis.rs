//! A real `redis-server`, to compare with or to import from.

use std::process::{Command, Stdio};

use super::{Client, Process, private_host, wait_for};

pub struct Redis {
    pub address: String,
    _process: Process,
}

impl Redis {
    pub fn start(flags: &[&str]) -> Self {
        Self::start_program("redis-server", flags)
    }

    /// Starts Valkey, for the commands that Redis 7.0 lacks. Returns `None` if `make test` could not
    /// install it, which `.ci/run` does not accept.
    pub fn valkey() -> Option<Self> {
        let program = format!("{}/target/peers/bin/valkey-server", super::PROJECT);
        if !std::path::Path::new(&program).exists() {
            eprintln!("This test is skipped, because Valkey is not installed.");
            return None;
        }
        Some(Self::start_program(&program, &[]))
    }

    fn start_program(program: &str, flags: &[&str]) -> Self {
        let (host, mut command) = (private_host(), Command::new(program));
        command.args(["--bind", &host, "--port", "16379", "--save", "", "--protected-mode", "no"]);
        let process =
            command.args(flags).stdout(Stdio::null()).spawn().expect("redis-server is installed");
        Self { address: format!("{host}:16379"), _process: Process(process) }
    }

    pub fn client(&self) -> Client {
        wait_for("redis-server", || Client::connect(&self.address).ok())
    }
}
