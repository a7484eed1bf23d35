//! The `asofkv` binary: flags in, a running node or a local cluster out.

mod dev;
mod flags;
mod serve;
mod stop;

use std::process::ExitCode;

use clap::Parser;

use crate::flags::{Cli, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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
    // Never dropped: after a failure, its tasks may be waiting for a disk that will not answer.
    let runtime = Box::leak(Box::new(tokio::runtime::Runtime::new()?));
    match cli.subcommand {
        Subcommand::Dev(flags) => runtime.block_on(dev::run(flags)),
        Subcommand::Serve(flags) => runtime.block_on(serve::run(*flags)),
    }
}
