//! Measures what a cluster's three processes use for each operation: CPU time, allocations and disk
//! writes. These vary much less than throughput does on a shared machine.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::servers::Servers;

/// `/proc` counts CPU time in these units.
const CLOCK_TICK: Duration = Duration::from_millis(10);
/// A `stat` file has a task's user and system times, and then the same two for its children.
const OWN_TIMES: usize = 2;
const OWN_AND_CHILD_TIMES: usize = 4;
/// AsofKV starts to write a version behind within this time.
const WRITE_BEHIND_WAIT: Duration = Duration::from_secs(7);

/// The stages of an AsofKV write that have threads of their own, with the names of those threads.
const STAGES: [(&str, &str); 5] = [
    ("Proposer", "proposer"),
    ("Log", "log writer"),
    ("Write-behind and hashing", "maintenance"),
    ("RocksDB flush", "rocksdb:high"),
    ("Compaction", "rocksdb:low"),
];
/// The stage that all the other threads count towards.
const OTHER_STAGE: &str = "Network, Raft and apply";

/// What the processes of a cluster have used since they started.
pub struct Usage {
    cpu: Duration,
    stage_cpu: [Duration; STAGES.len()],
    disk_bytes: u64,
    /// Only AsofKV reports these.
    allocations: Option<u64>,
}

/// The usage for each operation.
#[derive(Clone, Copy)]
struct Cost {
    cpu_microseconds: f64,
    stage_microseconds: [f64; STAGES.len()],
    disk_bytes: f64,
    allocations: Option<f64>,
}

struct Row {
    work: String,
    system: &'static str,
    rounds: Vec<Cost>,
}

#[derive(Default)]
pub struct Costs(Vec<Row>);

impl Usage {
    /// The figures include child processes that have ended, such as those that rewrite an AOF.
    pub fn of(servers: &Servers) -> Result<Self> {
        let (mut cpu, mut stage_cpu, mut disk_bytes) =
            (Duration::ZERO, [Duration::ZERO; STAGES.len()], 0);
        for pid in servers.pids() {
            let process = Path::new("/proc").join(pid.to_string());
            cpu += cpu_time(&process, OWN_AND_CHILD_TIMES)?;
            for thread in std::fs::read_dir(process.join("task"))? {
                let thread = thread?.path();
                // A thread may have ended since it was listed, but not one of a stage.
                let name = std::fs::read_to_string(thread.join("comm")).unwrap_or_default();
                if let Some(stage) = STAGES.iter().position(|(_, own)| *own == name.trim_end()) {
                    stage_cpu[stage] += cpu_time(&thread, OWN_TIMES)?;
                }
            }
            let io = std::fs::read_to_string(process.join("io"))?;
            let written = io.lines().find_map(|line| line.strip_prefix("write_bytes: "));
            disk_bytes +=
                written.context("the kernel does not count disk writes")?.parse::<u64>()?;
        }
        let allocations = (0..3).map(|node| servers.metric(node, "allocations_total")).sum();
        Ok(Self { cpu, stage_cpu, disk_bytes, allocations })
    }

    /// Like [`Usage::of`], but first waits for the work that follows writes in the background.
    pub async fn after_writes(servers: &Servers) -> Result<Self> {
        let writes_behind = servers.name == Servers::ASOFKV;
        tokio::time::sleep(if writes_behind { WRITE_BEHIND_WAIT } else { Duration::ZERO }).await;
        Self::of(servers)
    }

    pub fn cpu_since(&self, earlier: &Self) -> Duration {
        self.cpu - earlier.cpu
    }
}

/// Adds up the first `fields` times in a task's `stat` file.
fn cpu_time(task: &Path, fields: usize) -> Result<Duration> {
    let stat = std::fs::read_to_string(task.join("stat"))?;
    let times = stat.rsplit(") ").take(1).flat_map(|fields| fields.split(' '));
    Ok(CLOCK_TICK * times.skip(11).take(fields).map(str::parse::<u32>).sum::<Result<u32, _>>()?)
}

impl Row {
    /// Returns the round with the median CPU time.
    fn median(&self) -> Cost {
        let mut rounds = self.rounds.clone();
        rounds.sort_by(|one, other| one.cpu_microseconds.total_cmp(&other.cpu_microseconds));
        rounds[rounds.len() / 2]
    }
}

impl Costs {
    pub fn add(
        &mut self,
        work: &str,
        servers: &Servers,
        [before, after]: [Usage; 2],
        operations: u64,
    ) {
        let each = |total: f64| total / operations as f64;
        let microseconds = |total: Duration| each(total.as_secs_f64() * 1e6);
        let allocations = after.allocations.zip(before.allocations);
        let cost = Cost {
            cpu_microseconds: microseconds(after.cpu_since(&before)),
            stage_microseconds: std::array::from_fn(|stage| {
                microseconds(after.stage_cpu[stage] - before.stage_cpu[stage])
            }),
            disk_bytes: each((after.disk_bytes - before.disk_bytes) as f64),
            allocations: allocations.map(|(after, before)| each((after - before) as f64)),
        };
        let system = servers.name;
        match self.0.iter_mut().find(|row| row.work == work && row.system == system) {
            Some(row) => row.rounds.push(cost),
            None => self.0.push(Row { work: work.to_owned(), system, rounds: vec![cost] }),
        }
    }
}

/// Prints the costs of each workload and system, and then AsofKV's CPU time by stage.
impl fmt::Display for Costs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| Work | System | CPU time | Allocations | Disk bytes |")?;
        writeln!(f, "|---|---|--:|--:|--:|")?;
        let mut rows = Vec::from_iter(&self.0);
        rows.sort_by_key(|row| self.0.iter().position(|first| first.work == row.work));
        for row @ Row { work, system, .. } in &rows {
            let Cost { cpu_microseconds, disk_bytes, allocations, .. } = row.median();
            let allocations = allocations.map(|count| format!("{count:.1}")).unwrap_or_default();
            writeln!(
                f,
                "| {work} | {system} | {cpu_microseconds:.1} µs | {allocations} | {disk_bytes:.0} |"
            )?;
        }

        let stages = STAGES.map(|(stage, _)| stage).join(" | ");
        writeln!(f, "\n| CPU time in µs | {OTHER_STAGE} | {stages} |")?;
        writeln!(f, "|---|{}", "--:|".repeat(1 + STAGES.len()))?;
        for row in rows.iter().filter(|row| row.system == Servers::ASOFKV) {
            let Cost { cpu_microseconds, stage_microseconds, .. } = row.median();
            let other = cpu_microseconds - stage_microseconds.iter().sum::<f64>();
            let stages = stage_microseconds.map(|time| format!("{time:.1}")).join(" | ");
            writeln!(f, "| {} | {other:.1} | {stages} |", row.work)?;
        }
        Ok(())
    }
}
