//! Runs many seeds, each in a process of its own.

use std::ops::{ControlFlow, Range};
use std::process::{Command, Stdio};
use std::thread;

use anyhow::Context;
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
        return Ok((Grade::Invalid, SeedResult { headline, details, totals: Totals::default() }));
    };
    let grade = match output.status.code() {
        Some(0) => Grade::Valid,
        Some(1) => Grade::Invalid,
        _ => Grade::Unknown,
    };
    Ok((grade, result))
}

/// Runs the seeds on `jobs` cores, and passes each result to `visit`, until that breaks.
fn for_each_seed(
    seeds: Range<u64>,
    jobs: usize,
    bug: Option<&str>,
    visit: impl FnMut(u64, Grade, SeedResult) -> ControlFlow<()> + Send,
) -> anyhow::Result<()> {
    let (seeds, visit) = (Mutex::new(seeds), Mutex::new(visit));
    let work = || {
        while let Some(seed) = { seeds.lock().next() } {
            let (grade, result) = run_child(seed, bug)?;
            if visit.lock()(seed, grade, result).is_break() {
                *seeds.lock() = 0..0;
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
    format!("make sim SEED={seed}{}", bug.map(|bug| format!(" BUG={bug}")).unwrap_or_default())
}

/// Runs a range of seeds, and then the first of them again, which must give the same trace.
pub fn run_many(seeds: Range<u64>, jobs: usize, bug: Option<&str>) -> anyhow::Result<Grade> {
    let (mut totals, mut grades, mut first_headline) = (Totals::default(), Vec::new(), None);
    let mut failures = Vec::new();
    for_each_seed(seeds.clone(), jobs, bug, |seed, grade, result| {
        println!("{}", result.headline);
        match grade {
            Grade::Valid => totals.add(&result.totals),
            Grade::Unknown => println!("{}", result.details),
            Grade::Invalid => {
                println!("{}\nTo replay it: {}", result.details, replay_command(seed, bug));
                failures.push(seed);
            }
        }
        grades.push(grade);
        if seed == seeds.start {
            first_headline = Some(result.headline);
        }
        ControlFlow::Continue(())
    })?;

    let count = |wanted| grades.iter().filter(|&&grade| grade == wanted).count();
    let (passed, unknown) = (count(Grade::Valid), count(Grade::Unknown));
    let again = run_child(seeds.start, bug)?.1.headline;
    let replays = first_headline.as_ref() == Some(&again);
    println!(
        "\n{again}, {}",
        if replays { "as before" } else { "which DIFFERS from its first run" }
    );
    println!("{totals}");
    failures
        .iter()
        .for_each(|&seed| println!("To replay a failure: {}", replay_command(seed, bug)));
    println!("{passed} passed, {} failed, {unknown} skipped", failures.len());
    Ok(if !failures.is_empty() || !replays {
        Grade::Invalid
    } else if unknown * SEEDS_PER_UNKNOWN > grades.len() {
        println!("Too many seeds showed too little to count.");
        Grade::Unknown
    } else {
        Grade::Valid
    })
}

/// For each planted bug, looks for a seed that fails with the bug and passes without it.
pub fn catch_planted_bugs(bugs: &[&str], seeds: Range<u64>, jobs: usize) -> anyhow::Result<Grade> {
    let mut missed = 0;
    for &bug in bugs {
        let mut failures = Vec::new();
        for_each_seed(seeds.clone(), jobs, Some(bug), |seed, grade, result| {
            failures.extend((grade == Grade::Invalid).then_some((seed, result.details)));
            if failures.is_empty() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        match failures.into_iter().min() {
            Some((seed, details)) if run_child(seed, None)?.0 != Grade::Invalid => {
                println!("{bug} is caught by: {}\n{details}\n", replay_command(seed, Some(bug)));
                continue;
            }
            Some((seed, _)) => {
                println!("{bug} is NOT shown, as this fails too: {}\n", replay_command(seed, None))
            }
            None => println!("{bug} is MISSED by the seeds {seeds:?}\n"),
        }
        missed += 1;
    }
    println!("{} passed, {missed} failed", bugs.len() - missed);
    Ok(if missed == 0 { Grade::Valid } else { Grade::Invalid })
}
