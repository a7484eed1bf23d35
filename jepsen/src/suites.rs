//! The predefined series of runs: `quick`, `full` and `planted`.

use std::fs;
use std::num::ParseIntError;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, ensure};
use asofkv_workloads::traffic::UNEXPECTED;
use asofkv_workloads::verdict::Grade;
use clap::{Args, ValueEnum};

use crate::faults::Kind::{self, *};
use crate::plan::{FULL_LOAD, Plan, Setting, load_rate};
use crate::report::Report;

/// Each planted bug, the faults that expose it, and the checkers that must all detect it.
const PLANTED: [(&str, &[Kind], &[&str]); 5] = [
    ("read-without-fence", &[LeaderAlone], &["register", "append", "list", "counter"]),
    ("ack-before-fsync", &[PowerLoss], &["append", "list", "sorted-set", "counter", "history"]),
    ("no-deduplication", &[Kill, LeaderAlone, PacketLoss], &["append", "list", "counter", "watch"]),
    ("ttl-in-second-entry", &[Kill], &["ttl"]),
    ("collect-at-watermark", &[Pause], &["history"]),
];
/// A bug gets several runs, because whether it shows in half a minute is partly luck.
const TRIES_FOR_A_BUG: usize = 4;

fn plan(nodes: u8, seconds: u64, faults: &[Kind], overlap: u8) -> Plan {
    Plan {
        nodes,
        seconds,
        faults: faults.to_vec(),
        overlap,
        workloads: Vec::new(),
        load: 0,
        tls: false,
        cold_keys: false,
        plant: None,
    }
}

/// A mix of all faults, which begins on the previous release.
fn upgrade_mix(nodes: u8, seconds: u64) -> Plan {
    plan(nodes, seconds, Kind::value_variants(), 3)
}

pub fn quick() -> Vec<Plan> {
    vec![Plan { tls: true, ..upgrade_mix(3, 60) }, Plan { cold_keys: true, ..plan(5, 60, &[], 3) }]
}

pub fn full() -> Vec<Plan> {
    let alone =
        Kind::value_variants().iter().flat_map(|&kind| [3, 5].map(|n| plan(n, 25, &[kind], 1)));
    let mixes = [
        Plan { tls: true, ..plan(3, 150, &[], 3) },
        plan(5, 150, &[], 3),
        upgrade_mix(3, 60),
        Plan { tls: true, ..upgrade_mix(5, 60) },
        Plan { cold_keys: true, ..plan(3, 150, &[], 3) },
    ];
    alone.chain(mixes).collect()
}

/// Which of a suite's runs to make, and how.
#[derive(Args)]
pub struct Selection {
    /// Make only these runs, such as 3,7-9 or 20- [default: all]
    #[arg(long, value_name = "NUMBERS", value_delimiter = ',', value_parser = run_numbers)]
    runs: Vec<RangeInclusive<u32>>,
    /// List the runs with their numbers, and make none
    #[arg(long)]
    list: bool,
    /// How many writes a second the background load must reach, or 0 for no load
    #[arg(long, value_name = "RATE", default_value_t = FULL_LOAD, value_parser = load_rate())]
    load: u32,
    #[command(flatten)]
    setting: Setting,
}

fn run_numbers(text: &str) -> Result<RangeInclusive<u32>, ParseIntError> {
    Ok(match text.split_once('-') {
        Some((first, "")) => first.parse()?..=u32::MAX,
        Some((first, last)) => first.parse()?..=last.parse()?,
        None => text.parse()?..=text.parse()?,
    })
}

impl Selection {
    /// Returns the selected runs with their numbers, which count from 1.
    fn of(&self, suite: Vec<Plan>) -> anyhow::Result<Vec<(u32, Plan)>> {
        let numbers = 1..=suite.len() as u32;
        let fits = |runs: &RangeInclusive<u32>| !runs.is_empty() && numbers.contains(runs.start());
        ensure!(self.runs.iter().all(fits), "the runs are numbered 1-{}", suite.len());
        let plans = suite.into_iter().map(|plan| Plan { load: self.load, ..plan });
        let is_selected = |n: &u32| self.runs.is_empty() || self.runs.iter().any(|r| r.contains(n));
        Ok((1..).zip(plans).filter(|(number, _)| is_selected(number)).collect())
    }

    pub async fn run(&self, suite: Vec<Plan>) -> anyhow::Result<Grade> {
        let plans = self.of(suite)?;
        if !self.list {
            return run_all(&plans, &self.setting).await;
        }
        let first_seed = first_seed(&self.setting);
        for (number, plan) in &plans {
            println!("{number:>2}: {}", plan.arguments(first_seed.wrapping_add(number - 1)));
        }
        Ok(Grade::Valid)
    }
}

fn first_seed(setting: &Setting) -> u32 {
    setting.seed.unwrap_or_else(rand::random)
}

async fn run_one(plan: &Plan, seed: u32, setting: &Setting) -> anyhow::Result<Report> {
    let (began, unix_time) = (Instant::now(), SystemTime::UNIX_EPOCH.elapsed()?.as_secs());
    let dir = setting.out.join(format!("{unix_time}-seed-{seed}"));
    fs::create_dir_all(&dir).with_context(|| format!("cannot create {dir:?}"))?;

    println!("asofkv-jepsen {}", plan.arguments(seed));
    let report = plan.run(seed, setting, &dir).await;
    let report = report.inspect_err(|_| _ = fs::remove_dir(&dir))?;
    for (name, verdict) in &report.verdicts {
        println!("  {name:<14} {verdict}");
    }
    let (grade, page) = (report.grade().name(), dir.join("report.html"));
    println!("  {grade}, in {} s: {}\n", began.elapsed().as_secs(), page.display());
    Ok(report)
}

/// Makes the numbered runs. A run's seed follows from its number, so it is the same whichever other
/// runs are selected.
pub async fn run_all(plans: &[(u32, Plan)], setting: &Setting) -> anyhow::Result<Grade> {
    let (first_seed, mut grades) = (first_seed(setting), Vec::new());
    let (mut length, mut operations, mut writes, mut faults) = (Duration::ZERO, 0, 0, 0);
    for (number, plan) in plans {
        if plans.len() > 1 {
            print!("Run {number}: ");
        }
        let report = match run_one(plan, first_seed.wrapping_add(number - 1), setting).await {
            Ok(report) => report,
            // If the first run cannot be made, the cause is usually one that all of them share.
            Err(error) if grades.is_empty() => return Err(error),
            Err(error) => {
                println!("  the harness failed: {error:#}\n");
                grades.push((number, Grade::Unknown));
                continue;
            }
        };
        grades.push((number, report.grade()));
        length += report.length;
        operations += report.operations();
        writes += report.load_writes;
        faults += report.records.len();
    }
    let minutes = length.as_secs_f64() / 60.0;
    println!(
        "{operations} operations and {writes} background writes under {faults} faults, in \
         {minutes:.1} minutes of traffic"
    );
    let failed = grades.iter().filter(|&&(_, grade)| grade != Grade::Valid);
    let failed: Vec<_> = failed.map(|(number, _)| number.to_string()).collect();
    if !failed.is_empty() && plans.len() > 1 {
        println!(
            "To repeat those that failed, add: --seed {first_seed} --runs {}",
            failed.join(",")
        );
    }
    println!("{} passed, {} failed", plans.len() - failed.len(), failed.len());
    Ok(grades.into_iter().map(|(_, grade)| grade).max().unwrap_or(Grade::Unknown))
}

/// These runs have no background load, so that each bug must be found by the workloads themselves.
pub async fn catch_planted_bugs(setting: &Setting) -> anyhow::Result<Grade> {
    let (mut seed, mut lines, mut grade) = (first_seed(setting), Vec::new(), Grade::Valid);
    // First run without a bug, to show that the later anomalies are caused by the planted ones.
    let faults: Vec<_> = PLANTED.iter().flat_map(|&(_, faults, _)| faults).copied().collect();
    grade = grade.max(run_one(&plan(3, 25, &faults, 1), seed, setting).await?.grade());
    lines.push(format!("{:<22} {}", "no bug", grade.name()));
    for (bug, faults, checks) in PLANTED {
        let plan = Plan { plant: Some(bug.to_owned()), ..plan(3, 25, faults, 1) };
        let mut blind = checks.to_vec();
        for _ in 0..TRIES_FOR_A_BUG {
            seed = seed.wrapping_add(1);
            let report = run_one(&plan, seed, setting).await?;
            blind.retain(|check| !has_caught(&report, check));
            if blind.is_empty() {
                break;
            }
        }
        lines.push(if blind.is_empty() {
            format!("{bug:<22} caught by {}", checks.join(", "))
        } else {
            grade = Grade::Invalid;
            format!("{bug:<22} MISSED by {}", blind.join(", "))
        });
    }
    println!("{}", lines.join("\n"));
    Ok(grade)
}

/// Whether the checker itself found an anomaly. An unexpected error reply does not count.
fn has_caught(report: &Report, check: &str) -> bool {
    let verdicts = report.verdicts.iter().filter(|(name, _)| name == check);
    verdicts.flat_map(|(_, verdict)| verdict.shown_anomalies()).any(|one| one.summary != UNEXPECTED)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        selection: Selection,
    }

    fn selected(runs: &str) -> anyhow::Result<Vec<u32>> {
        let Flags { selection } = Flags::try_parse_from(["full", "--runs", runs])?;
        let suite = vec![plan(3, 1, &[], 1); 6];
        Ok(selection.of(suite)?.into_iter().map(|(number, _)| number).collect())
    }

    #[test]
    fn runs_are_selected_by_number() {
        assert_eq!(selected("5-,1,2-3,3").unwrap(), [1, 2, 3, 5, 6]);
        assert!(["0", "7", "3-2", "x", ""].into_iter().all(|runs| selected(runs).is_err()));
    }

    #[test]
    fn the_full_suite_has_each_fault_alone_and_in_a_mix_on_three_nodes_and_on_five() {
        for (&kind, nodes) in Kind::value_variants().iter().flat_map(|k| [(k, 3), (k, 5)]) {
            let plans = full().into_iter().filter(|plan| plan.nodes == nodes);
            let faults: Vec<_> = plans.map(|plan| plan.chosen_faults()).collect();
            assert!(faults.contains(&vec![kind]));
            assert!(faults.iter().any(|mix| mix.len() > 1 && mix.contains(&kind)));
        }
    }
}
