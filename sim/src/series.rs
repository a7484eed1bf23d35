//! Runs many seeds, each in a process of its own.

use std::ops::{ControlFlow, Range};
use std::process::{Command, Stdio};
use std::thread;

use anyhow::{Context, ensure};
use asofkv_workloads::verdict::Grade;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::report::Totals;

/// The variable that switches a planted bug on.
pub const BUG_VARIABLE: &str = "ASOFKV_PLANTED_BUG";
pub const PLANTED_BUGS: [&str; 8] = [
    "read-without-fence",
    "ack-before-fsync",
    "no-deduplication",
    "ttl-in-second-entry",
    "collect-at-watermark",
    "apply-without-predecessor",
    "purge-before-sync",
    "lead-before-catching-up",
];
/// A series fails if more than one seed in this many does not count.
const SEEDS_PER_UNKNOWN: usize = 10;

/// One seed in this many runs twice, to check that it replays exactly.
const REPLAY_INTERVAL: u64 = 10;

/// What a child process tells its parent.
#[derive(Serialize, Deserialize)]
pub struct SeedResult {
    pub headline: String,
    pub details: String,
    pub totals: Totals,
}

/// Runs a seed in a new process. One that dies has found a bug too.
fn run_child(seed: u64, bug: Option<&str>) -> anyhow::Result<(Grade, SeedResult)> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["run", "--json", &seed.to_string()]).env(BUG_VARIABLE, bug.unwrap_or_default());
    let output = command.stdin(Stdio::null()).output().context("cannot start a run")?;
    let Ok(result) = serde_json::from_slice(&output.stdout) else {
        let headline = format!("seed {seed} ended with {}", output.status);
        let details = String::from_utf8_lossy(&output.stderr).into_owned();
        ensure!(output.status.code() != Some(2), "{headline}: {details}");
        return Ok((Grade::Invalid, SeedResult { headline, details, totals: Totals::default() }));
    };
    let grade = match output.status.code() {
        Some(0) => Grade::Valid,
        Some(1) => Grade::Invalid,
        _ => Grade::Unknown,
    };
    Ok((grade, result))
}

/// Calls `visit` for each seed, on `jobs` threads, until it breaks or fails.
fn for_each_seed(
    seeds: Range<u64>,
    jobs: usize,
    visit: impl Fn(u64) -> anyhow::Result<ControlFlow<()>> + Sync,
) -> anyhow::Result<()> {
    let seeds = Mutex::new(seeds);
    let next_seed = || seeds.lock().next();
    let work = || {
        while let Some(seed) = next_seed() {
            let flow = visit(seed);
            if !matches!(flow, Ok(ControlFlow::Continue(()))) {
                *seeds.lock() = 0..0;
                return flow.map(drop);
            }
        }
        Ok(())
    };
    thread::scope(|scope| {
        let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
        workers.into_iter().try_for_each(|worker| worker.join().expect("a worker does not panic"))
    })
}

fn replay_command(seed: u64, bug: Option<&str>) -> String {
    // `make sim` has no debug assertions, so it might not repeat a debug build's failure.
    let target = if cfg!(debug_assertions) { "sim-dev" } else { "sim" };
    format!("make {target} SEED={seed}{}", bug.map(|bug| format!(" BUG={bug}")).unwrap_or_default())
}

/// What the seeds of a series have shown so far.
#[derive(Default)]
struct Tally {
    /// The totals of the seeds that passed.
    totals: Totals,
    passed: usize,
    failed: Vec<u64>,
    unknown: usize,
    replayed: usize,
}

/// Runs a range of seeds, and some of them twice.
pub fn run_many(seeds: Range<u64>, jobs: usize, bug: Option<&str>) -> anyhow::Result<Grade> {
    let tally = Mutex::<Tally>::default();
    for_each_seed(seeds.clone(), jobs, |seed| {
        let (mut grade, mut result) = run_child(seed, bug)?;
        let is_replayed = (seed - seeds.start).is_multiple_of(REPLAY_INTERVAL);
        if is_replayed
            && let again = run_child(seed, bug)?.1.headline
            && again != result.headline
        {
            (grade, result.details) = (Grade::Invalid, format!("A second run differs: {again}"));
        }

        let mut tally = tally.lock();
        tally.replayed += usize::from(is_replayed);
        println!("{}", result.headline);
        match grade {
            Grade::Valid => {
                tally.passed += 1;
                tally.totals.add(&result.totals);
            }
            Grade::Unknown => {
                tally.unknown += 1;
                println!("{}", result.details);
            }
            Grade::Invalid => {
                tally.failed.push(seed);
                println!("{}\nTo replay it: {}", result.details, replay_command(seed, bug));
            }
        }
        Ok(ControlFlow::Continue(()))
    })?;

    let Tally { totals, passed, failed, unknown, replayed } = tally.into_inner();
    println!("\n{totals}");
    println!("{replayed} seeds were run twice, and {unknown} showed too little to count.");
    failed.iter().for_each(|&seed| println!("To replay a failure: {}", replay_command(seed, bug)));
    println!("{passed} passed, {} failed", failed.len());
    Ok(if !failed.is_empty() {
        Grade::Invalid
    } else if unknown * SEEDS_PER_UNKNOWN > passed + unknown {
        println!("The verdict is unknown, because too many seeds did not count.");
        Grade::Unknown
    } else {
        Grade::Valid
    })
}

/// For each planted bug, looks for a seed that a check finds invalid with the bug, and valid without
/// it.
pub fn catch_planted_bugs(bugs: &[&str], seeds: Range<u64>, jobs: usize) -> anyhow::Result<Grade> {
    let mut missed = 0;
    for &bug in bugs {
        let catches = Mutex::new(Vec::new());
        for_each_seed(seeds.clone(), jobs, |seed| {
            let (grade, result) = run_child(seed, Some(bug))?;
            let has_died = result.totals.simulated_time.is_zero();
            if grade != Grade::Invalid || has_died || run_child(seed, None)?.0 != Grade::Valid {
                return Ok(ControlFlow::Continue(()));
            }
            catches.lock().push((seed, result.details));
            Ok(ControlFlow::Break(()))
        })?;
        if let Some((seed, details)) = catches.into_inner().into_iter().min() {
            println!("{bug} is caught by: {}\n{details}\n", replay_command(seed, Some(bug)));
        } else {
            println!("{bug} is MISSED by the seeds {seeds:?}\n");
            missed += 1;
        }
    }
    println!("{} passed, {missed} failed", bugs.len() - missed);
    Ok(if missed == 0 { Grade::Valid } else { Grade::Invalid })
}
