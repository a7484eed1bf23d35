//! A black-box fault-injection harness in the style of Jepsen.
//!
//! ```text
//!  faults ──► cluster of containers ◄── traffic ──► history ──► checkers ──► report
//! ```
//!
//! The workloads and their checkers are in [`asofkv_workloads`]. A run passes only if every verdict
//! is valid.

mod cluster;
mod faults;
mod load;
mod plan;
mod recovery;
mod register_file;
mod report;
mod run;
mod suites;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use asofkv_workloads::checkers;
use asofkv_workloads::verdict::Grade;
use clap::{Parser, Subcommand};

use crate::plan::{Plan, Setting};
use crate::suites::Selection;

/// Runs AsofKV in containers under faults, and checks what its clients saw.
///
/// Exits with 0 for valid, 1 for invalid, and 2 for unknown or an error of its own.
#[derive(Parser)]
#[command(name = "asofkv-jepsen", version)]
struct Cli {
    #[command(subcommand)]
    task: Task,
}

#[derive(Subcommand)]
enum Task {
    /// Make one run
    Run {
        #[command(flatten)]
        plan: Plan,
        #[command(flatten)]
        setting: Setting,
    },
    /// Mix all faults, on three nodes during an upgrade and on five
    Quick(Selection),
    /// Run every workload under each fault alone, then under mixes, on three nodes and on five
    Full(Selection),
    /// Show that each planted bug is caught; needs an image with the feature `planted-bugs`
    Planted(Setting),
    /// Check a register's history, in JSON lines, for linearizability
    Check {
        file: PathBuf,
        /// Say unknown after this long
        #[arg(long, value_name = "SECONDS", default_value_t = 60)]
        timeout: u32,
    },
    /// Remove the containers, networks and volumes of runs that have died
    Clean {
        /// Wait for standard input to close, then remove this owner's
        #[arg(long, hide = true)]
        after: Option<String>,
    },
}

#[tokio::main]
async fn main() -> ExitCode {
    let grade = match Cli::parse().task {
        Task::Run { plan, setting } => suites::run_all(&[(1, plan)], &setting).await,
        Task::Quick(selection) => selection.run(suites::quick()).await,
        Task::Full(selection) => selection.run(suites::full()).await,
        Task::Planted(setting) => suites::catch_planted_bugs(&setting).await,
        Task::Check { file, timeout } => register_file::read(&file).map(|operations| {
            let verdict = checkers::register(&operations, Duration::from_secs(timeout.into()));
            println!("{verdict}");
            verdict.grade()
        }),
        Task::Clean { after } => cluster::clean(after).await.map(|()| Grade::Valid),
    };
    let grade = grade.inspect_err(|error| eprintln!("asofkv-jepsen: {error:#}"));
    ExitCode::from(match grade {
        Ok(Grade::Valid) => 0,
        Ok(Grade::Invalid) => 1,
        Ok(Grade::Unknown) | Err(_) => 2,
    })
}
