//! Re-executes the process, with the same pid and the same arguments.

use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

/// Returns the command that started this process. If the binary has since been replaced or deleted,
/// it uses `/proc/self/exe`, where Linux keeps the running one.
pub fn same_command() -> std::io::Result<Command> {
    let path = std::env::current_exe()?;
    let mut command = Command::new(if path.exists() { &path } else { Path::new("/proc/self/exe") });
    let mut args = std::env::args_os();
    command.arg0(args.next().unwrap_or_else(|| path.into())).args(args);
    Ok(command)
}

/// Re-executes the process. It returns only on failure.
pub fn now() -> std::io::Error {
    same_command().map_or_else(|error| error, |mut command| command.exec())
}
