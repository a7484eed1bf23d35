//! The `asofkv` binary. It parses the command line, and then runs a node (`serve`), a local cluster
//! (`dev`), a restore (`restore`) or a client subcommand (`cli`).

mod allocator;
mod cli;
mod cpu;
mod credentials;
mod demo;
mod dev;
mod exit;
mod flag_values;
mod flags;
mod restart;
mod restore;
mod serve;
mod small_file;
mod stop;
mod telemetry;

use std::io::Write;
use std::process::ExitCode;

use anyhow::Context;
use clap::CommandFactory;
use tokio::runtime::{Builder, Runtime};

use crate::flags::{Cli, Subcommand};

fn main() -> ExitCode {
    // This re-executes the process, so it must come before any file is read: a pipe can be read
    // only once.
    let serves = std::env::args_os().nth(1).is_some_and(|subcommand| subcommand == "serve");
    if serves && cpu::check().is_ok() {
        allocator::limit_arenas();
    }
    let cli = flags::parse();
    let runs_a_node = cli.as_ref().is_ok_and(|cli| matches!(cli.subcommand, Subcommand::Serve(_)));
    let status = match cli.and_then(run) {
        Ok(()) => 0,
        Err(error) => {
            eprintln!("asofkv: {error:#}");
            if error.is::<cli::Tampered>() { cli::Tampered::EXIT_CODE } else { 1 }
        }
    };
    if runs_a_node { exit::now(status) } else { status.into() }
}

fn runtime(subcommand: &Subcommand) -> std::io::Result<Runtime> {
    let mut builder = Builder::new_multi_thread();
    // A node leaves one core free for the threads that evaluate, log and store its writes.
    if matches!(subcommand, Subcommand::Serve(_))
        && std::env::var_os("TOKIO_WORKER_THREADS").is_none()
    {
        builder
            .worker_threads(std::thread::available_parallelism().map_or(1, usize::from).max(2) - 1);
    }
    builder.enable_all().build()
}

fn run(cli: Cli) -> anyhow::Result<()> {
    if matches!(cli.subcommand, Subcommand::Dev(_) | Subcommand::Serve(_) | Subcommand::Restore(_))
    {
        cpu::check()?;
    }
    // The runtime is leaked, because dropping it waits for tasks that may be stuck on a failed
    // disk.
    let runtime = Box::leak(Box::new(runtime(&cli.subcommand)?));
    match cli.subcommand {
        Subcommand::Dev(flags) => runtime.block_on(dev::run(flags)),
        Subcommand::Serve(flags) => runtime.block_on(serve::run(*flags)),
        Subcommand::Client(request) => runtime.block_on(cli::run(cli.connection, request)),
        Subcommand::Restore(flags) => {
            let _entered = runtime.enter();
            restore::run(flags, cli.connection.json)
        }
        Subcommand::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "asofkv", &mut script);
            Ok(std::io::stdout().write_all(&script)?)
        }
        Subcommand::Idle => runtime.block_on(async {
            stop::requested(false)?.await;
            Ok(())
        }),
        Subcommand::ManualPages { dir } => clap_mangen::generate_to(Cli::command(), &dir)
            .with_context(|| format!("cannot write into {}", dir.display())),
    }
}
