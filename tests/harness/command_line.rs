//! Runs programs, such as the `asofkv` subcommands, to completion and captures their output.

use std::process::{Command, Stdio};

use serde_json::Value;

use super::{Cluster, PROJECT, Process, asofkv, python};

/// Runs a command. Returns its standard output if it succeeds, and its standard error if it fails.
pub fn outcome(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

/// Runs a file of `tests/api/console/` against the console at an address.
#[track_caller]
pub fn in_chromium(program: &str, http_address: &str, resp_address: &str) {
    let mut command = python();
    command.current_dir(format!("{PROJECT}/tests/api/console")).args([
        "-B",
        program,
        http_address,
        resp_address,
    ]);
    command.envs(std::env::vars_os().filter(|(name, _)| name == "SCREENSHOTS"));
    outcome(&mut command).unwrap_or_else(|failure| panic!("{failure}"));
}

/// Runs a command on a pseudo-terminal, and returns everything that it shows there.
pub fn on_a_terminal(command: &Command) -> String {
    let mut terminal = python();
    terminal.args(["-c", "import pty, sys; pty.spawn(sys.argv[1:])"]).env("TERM", "xterm");
    outcome(terminal.arg(command.get_program()).args(command.get_args())).unwrap()
}

/// Runs a command that must fail, such as a server that must not start. Returns its standard error.
#[track_caller]
pub fn refusal(command: &mut Command) -> String {
    let mut process = Process(
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap(),
    );
    assert!(!process.wait().success());
    std::io::read_to_string(process.0.stderr.take().unwrap()).unwrap()
}

impl Cluster {
    /// Builds a subcommand that talks to this cluster.
    pub fn command(&self, line: &str) -> Command {
        let mut command = asofkv();
        command.args(line.split(' ')).args(["--endpoints", &self.endpoints().join(",")]);
        command
    }

    pub fn run(&self, line: &str) -> Result<String, String> {
        outcome(&mut self.command(line))
    }

    /// Runs a subcommand, and returns one field of each row that it prints.
    #[track_caller]
    pub fn column(&self, line: &str, field: &str) -> Value {
        let rows = self.run(&format!("{line} --json")).unwrap();
        rows.lines().map(|row| serde_json::from_str::<Value>(row).unwrap()[field].clone()).collect()
    }
}
