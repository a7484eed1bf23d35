//! Runs `asofkv dev` on free ports.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::{Process, asofkv, is_free, wait_for};

pub fn dev_addresses(port: u16) -> impl Iterator<Item = String> {
    (0..12).map(move |n| format!("127.0.0.1:{}", port + n % 3 + n / 3 * 1000))
}

/// Finds a base port whose cluster's ports are all free. They are below the ephemeral range.
pub fn free_dev_port() -> u16 {
    wait_for("free ports", || {
        let port = rand::random_range(20_000..28_000);
        dev_addresses(port).all(|address| is_free(&address)).then_some(port)
    })
}

pub fn dev(dir: &Path, port: u16) -> Command {
    let mut command = asofkv();
    command.args(["dev", "--port", &port.to_string(), "--data-dir"]).arg(dir.join("data"));
    command
}

/// Starts `asofkv dev` and waits until it is ready. Returns the process and its startup message.
pub fn start_dev(dir: &Path, port: u16, flags: &[&str]) -> (Process, String) {
    spawn_dev(dev(dir, port).args(flags), &dir.join(format!("{port}.out")))
}

/// Like [`start_dev`], for any command that runs `asofkv dev`. Its output goes to a file.
pub fn spawn_dev(command: &mut Command, output: &Path) -> (Process, String) {
    let process = Process(command.stdout(fs::File::create(output).unwrap()).spawn().unwrap());
    let welcome = || fs::read_to_string(output).ok().filter(|text| text.contains("Ctrl-C"));
    (process, wait_for("the welcome", welcome))
}
