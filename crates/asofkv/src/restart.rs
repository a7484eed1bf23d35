//! Starts the process again under the same id, with the same arguments.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

/// The command that this process was started with. If its file has since been replaced or deleted,
/// Linux still has the running binary.
pub fn same_command() -> std::io::Result<Command> {
    let path = std::env::current_exe()?;
    let mut command = Command::new(if path.exists() { &path } else { Path::new("/proc/self/exe") });
    let mut args = std::env::args_os();
    command.arg0(args.next().unwrap_or_else(|| path.into())).args(args);
    Ok(command)
}

/// Returns only if it fails.
pub fn now() -> std::io::Error {
    same_command().map_or_else(|error| error, |mut command| command.exec())
}
