//! Expands `~` in paths that no shell has expanded, because they come from a config file, a
//! variable or `--flag=~/path`.

use std::path::{Path, PathBuf};

use clap::Command;
use clap::builder::{PathBufValueParser, TypedValueParser, ValueParser};

/// Applies [`expand`] to every argument that is a path, in the command and all its subcommands.
pub fn expand_in(command: Command) -> Command {
    let command = command.mut_args(|arg| {
        if arg.get_value_parser().type_id() == ValueParser::path_buf().type_id() {
            arg.value_parser(PathBufValueParser::new().try_map(expand))
        } else {
            arg
        }
    });
    command.mut_subcommands(expand_in)
}

/// Expands `~` and `~/`, drops a trailing newline, and refuses other shell syntax at the start.
///
/// A path that exists exactly as written is never redirected. It may hold a node's data, and the
/// node must not start empty somewhere else.
fn expand(path: PathBuf) -> Result<PathBuf, &'static str> {
    let Some(text) = path.to_str() else { return Ok(path) };
    let trimmed = Path::new(text.trim_end_matches(['\r', '\n']));
    match (trimmed.strip_prefix("~"), path.exists()) {
        (Ok(_), true) => Err("this path exists under a directory that is literally named `~`; \
            write ./~ to use that, or give the full path of the home directory"),
        (Err(_), true) => Ok(path),
        (Ok(rest), false) => match std::env::home_dir().filter(|home| home.is_absolute()) {
            Some(home) => Ok(home.join(rest)),
            None => Err("the home directory is not known; give the full path"),
        },
        (Err(_), false) if text.starts_with(['~', '$']) => Err("variables and ~USER are not \
            expanded; give the full path, or start it with ./ if it is meant literally"),
        (Err(_), false) if trimmed.as_os_str().is_empty() => Err("the path is empty"),
        (Err(_), false) => Ok(trimmed.to_owned()),
    }
}
