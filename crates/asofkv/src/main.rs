//! The `asofkv` binary: flags in, and out a running node, a local cluster, or a call to one.

mod allocator;
mod cli;
mod dev;
mod flags;
mod serve;
mod stop;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::flags::{Cli, Subcommand};

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("asofkv: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(cli: Cli) -> anyhow::Result<()> {
    if let Subcommand::Serve(_) = cli.subcommand {
        allocator::limit_arenas();
    }
    // Never dropped: after a failure, its tasks may be waiting for a disk that will not answer.
    let runtime = Box::leak(Box::new(tokio::runtime::Runtime::new()?));
    match cli.subcommand {
        Subcommand::Dev(flags) => runtime.block_on(dev::run(flags)),
        Subcommand::Serve(flags) => runtime.block_on(serve::run(*flags)),
        Subcommand::Client(request) => runtime.block_on(cli::run(cli.connection, request)),
        Subcommand::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "asofkv", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
    }
}
