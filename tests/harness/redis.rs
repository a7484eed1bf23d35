//! A real `redis-server`, to compare with or to import from.

use std::process::{Command, Stdio};

use super::{Client, Process, private_host, wait_for};

pub struct Redis {
    pub address: String,
    _process: Process,
}

impl Redis {
    pub fn start(flags: &[&str]) -> Self {
        let (host, mut command) = (private_host(), Command::new("redis-server"));
        command.args(["--bind", &host, "--port", "16379", "--save", "", "--protected-mode", "no"]);
        let process =
            command.args(flags).stdout(Stdio::null()).spawn().expect("redis-server is installed");
        Self { address: format!("{host}:16379"), _process: Process(process) }
    }

    pub fn client(&self) -> Client {
        wait_for("redis-server", || Client::connect(&self.address).ok())
    }
}
