//! The predefined series of runs: `quick`, `full` and `planted`.

use std::fs;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use asofkv_workloads::traffic::UNEXPECTED;
use asofkv_workloads::verdict::Grade;
use clap::ValueEnum;

use crate::faults::Kind::{self, *};
use crate::plan::{Plan, Setting};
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
        plant: None,
    }
}

/// Three nodes with TLS, and five without.
fn mixes(seconds: u64) -> Vec<Plan> {
    vec![Plan { tls: true, ..plan(3, seconds, &[], 3) }, plan(5, seconds, &[], 3)]
}

pub fn quick() -> Vec<Plan> {
    mixes(70)
}

pub fn full() -> Vec<Plan> {
    let alone =
        Kind::value_variants().iter().flat_map(|&kind| [3, 5].map(|n| plan(n, 42, &[kind], 1)));
    alone.chain(mixes(240)).collect()
}

struct Series<'a> {
    setting: &'a Setting,
    next_seed: u32,
}

impl<'a> Series<'a> {
    fn new(setting: &'a Setting) -> Self {
        Self { setting, next_seed: setting.seed.unwrap_or_else(rand::random) }
    }

    async fn run(&mut self, plan: &Plan) -> anyhow::Result<Report> {
        let seed = self.next_seed;
        self.next_seed = seed.wrapping_add(1);
        let began = SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
        let dir = self.setting.out.join(format!("{began}-seed-{seed}"));
        fs::create_dir_all(&dir).with_context(|| format!("cannot create {dir:?}"))?;

        println!("asofkv-jepsen {}", plan.arguments(seed));
        let report = plan.run(seed, self.setting, &dir).await;
        let report = report.inspect_err(|_| _ = fs::remove_dir(&dir))?;
        for (name, verdict) in &report.verdicts {
            println!("  {name:<10} {verdict}");
        }
        println!("  {}: {}\n", report.grade().name(), dir.join("report.html").display());
        Ok(report)
    }
}

pub async fn run_all(plans: Vec<Plan>, setting: &Setting) -> anyhow::Result<Grade> {
    let (mut series, mut grades) = (Series::new(setting), Vec::new());
    let (mut length, mut operations, mut faults) = (Duration::ZERO, 0, 0);
    for plan in &plans {
        let report = series.run(plan).await?;
        grades.push(report.grade());
        length += report.length;
        operations += report.operations();
        faults += report.records.len();
    }
    let passed = grades.iter().filter(|&&grade| grade == Grade::Valid).count();
    let minutes = length.as_secs_f64() / 60.0;
    println!("{operations} operations under {faults} faults, in {minutes:.1} minutes of traffic");
    println!("{passed} passed, {} failed", plans.len() - passed);
    Ok(grades.into_iter().max().unwrap_or(Grade::Unknown))
}

pub async fn catch_planted_bugs(setting: &Setting) -> anyhow::Result<Grade> {
    let (mut series, mut lines, mut grade) = (Series::new(setting), Vec::new(), Grade::Valid);
    // First run without a bug, to show that the later anomalies are caused by the planted ones.
    let faults: Vec<_> = PLANTED.iter().flat_map(|&(_, faults, _)| faults).copied().collect();
    grade = grade.max(series.run(&plan(3, 25, &faults, 1)).await?.grade());
    lines.push(format!("{:<22} {}", "no bug", grade.name()));
    for (bug, faults, checks) in PLANTED {
        let plan = Plan { plant: Some(bug.to_owned()), ..plan(3, 25, faults, 1) };
        let mut blind = checks.to_vec();
        for _ in 0..TRIES_FOR_A_BUG {
            let report = series.run(&plan).await?;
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
