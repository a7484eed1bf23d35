//! A deterministic simulator: whole clusters in one process, on simulated time.
//!
//! Each node is the real code from its sockets down to RocksDB, on a simulated [`machine`]. Its
//! clients are the fault harness's workloads. [turmoil] runs all of them on one thread, and supplies
//! the network. One seed decides the [`scenario`], the [`faults`] and every other random choice, so
//! a run can be repeated exactly.
//!
//! A run checks the [`invariants`] after every step, and the clients' histories at its end.

mod cluster;
mod determinism;
mod faults;
mod filler;
mod invariants;
mod machine;
mod monitor;
mod report;
mod run;
mod scenario;
mod series;
mod watchdog;

use std::num::NonZero;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::{env, fmt, fs, thread};

use anyhow::{Context, bail};
use asofkv_workloads::verdict::Grade;
use clap::{Args, Parser, Subcommand, value_parser};
use tracing_subscriber::filter::{Targets, filter_fn};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::prelude::*;

use crate::report::Histories;
use crate::series::{BUG_VARIABLE, PLANTED_BUGS, SeedResult};

const STACK_BYTES: usize = 16 << 20;

/// Runs whole AsofKV clusters in one process, on simulated time and under faults.
///
/// ASOFKV_PLANTED_BUG switches a planted bug on. Exits with 0 for valid, 1 for invalid, and 2 for
/// unknown or an error of its own.
#[derive(Parser)]
#[command(name = "asofkv-sim", version)]
struct Cli {
    #[command(subcommand)]
    task: Task,
}

#[derive(Subcommand)]
enum Task {
    /// Run one seed
    Run {
        seed: u64,
        /// Print the faults and the nodes' logs, like `info` or `info,openraft=debug`
        #[arg(long, value_name = "FILTER")]
        log: Option<Targets>,
        /// Save each workload's history in this directory
        #[arg(long, value_name = "DIR")]
        histories: Option<PathBuf>,
        /// Print the result for a parent process
        #[arg(long, hide = true)]
        json: bool,
    },
    /// Run many seeds, and check that every tenth replays exactly
    Many(Seeds),
    /// Show that each planted bug makes one of the seeds fail
    Planted(Seeds),
}

#[derive(Args)]
struct Seeds {
    /// The first seed [default: a random one]
    #[arg(long)]
    first: Option<u32>,
    /// How many seeds
    #[arg(long, default_value_t = 200, value_parser = value_parser!(u32).range(1..))]
    count: u32,
    /// How many seeds run at once [default: the number of cores]
    #[arg(long)]
    jobs: Option<NonZero<usize>>,
}

impl Seeds {
    fn range(&self) -> Range<u64> {
        let first = u64::from(self.first.unwrap_or_else(rand::random));
        first..first + u64::from(self.count)
    }

    fn jobs(&self) -> usize {
        self.jobs.or_else(|| thread::available_parallelism().ok()).map_or(1, NonZero::get)
    }
}

fn main() {
    let grade = perform(Cli::parse().task).inspect_err(|error| eprintln!("asofkv-sim: {error:#}"));
    // RocksDB's threads may still be running, and its static destructors would race with them.
    determinism::exit_now(match grade {
        Ok(Grade::Valid) => 0,
        Ok(Grade::Invalid) => 1,
        Ok(Grade::Unknown) | Err(_) => 2,
    })
}

fn perform(task: Task) -> anyhow::Result<Grade> {
    let bug = env::var(BUG_VARIABLE).ok().filter(|bug| !bug.is_empty());
    let bug = bug.as_deref();
    if let Some(bug) = bug.filter(|bug| !PLANTED_BUGS.contains(bug)) {
        bail!("there is no planted bug {bug:?}; choose one of {}", PLANTED_BUGS.join(", "));
    }
    match task {
        Task::Run { seed, log, histories, json } => run_one(seed, log, histories.as_deref(), json),
        Task::Many(seeds) => series::run_many(seeds.range(), seeds.jobs(), bug),
        Task::Planted(seeds) => {
            let bugs = bug.map_or(PLANTED_BUGS.to_vec(), |bug| vec![bug]);
            series::catch_planted_bugs(&bugs, seeds.range(), seeds.jobs())
        }
    }
}

fn run_one(
    seed: u64,
    log: Option<Targets>,
    histories: Option<&Path>,
    json: bool,
) -> anyhow::Result<Grade> {
    let histories = histories.map(|dir| {
        fs::create_dir_all(dir)
            .and_then(|()| dir.canonicalize())
            .with_context(|| format!("cannot create {dir:?}"))
    });
    let histories = histories.transpose()?;
    log.into_iter().for_each(start_log);
    let scratch = scratch_directory()?;
    env::set_current_dir(&scratch)?;

    // A new thread has not yet drawn the keys of its hash maps.
    let run = thread::Builder::new().stack_size(STACK_BYTES);
    let run = run.spawn(move || run::run(seed, Histories(histories.as_deref())))?;
    if !watchdog::wait_for(&run) {
        eprintln!("seed {seed} is stuck: a task loops or blocks without letting time pass");
        return Ok(Grade::Invalid);
    }
    let Ok(report) = run.join() else { return Ok(Grade::Invalid) };
    let report = report?;
    let (grade, headline, details) = (report.grade(), report.headline(), report.to_string());
    if json {
        println!(
            "{}",
            serde_json::to_string(&SeedResult { headline, details, totals: report.totals })?
        );
    } else {
        println!("{details}\n{headline}");
    }
    Ok(grade)
}

/// Prefers a file system in memory, where fsyncs cost nothing, if it has plenty of room.
fn scratch_directory() -> std::io::Result<tempfile::TempDir> {
    const IN_MEMORY: &str = "/dev/shm";
    let has_room =
        rustix::fs::statvfs(IN_MEMORY).is_ok_and(|it| it.f_bavail * it.f_frsize > 1 << 30);
    if has_room { tempfile::tempdir_in(IN_MEMORY) } else { tempfile::tempdir() }
}

/// Prints log events with the simulated time and the host that they come from.
fn start_log(filter: Targets) {
    let time: fn(&mut Writer<'_>) -> fmt::Result =
        |line| write!(line, "{:8.3}", determinism::elapsed().as_secs_f64());
    // turmoil's spans name the hosts. Its events only say which ports they bind.
    let filter = filter_fn(move |item| match item.target().starts_with("turmoil") {
        true => item.is_span(),
        false => item.is_event() && filter.would_enable(item.target(), item.level()),
    });
    let lines = tracing_subscriber::fmt::layer().with_timer(time).with_writer(std::io::stderr);
    tracing_subscriber::registry().with(lines).with(filter).init();
}
