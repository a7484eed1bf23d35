//! Runs the host's programs, such as `mount` and `nft`.

use std::process::Stdio;

use anyhow::{Context, ensure};
use tokio::process::Command;

/// Runs a program to its end, and returns what it printed. Fails with the program's own message.
pub async fn run(command: &mut Command) -> anyhow::Result<String> {
    let output = command.stdin(Stdio::null()).output().await;
    let output = output.with_context(|| format!("cannot run {:?}", command.as_std()))?;
    let problem = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{:?}: {}", command.as_std(), problem.trim());
    Ok(String::from_utf8(output.stdout)?)
}
