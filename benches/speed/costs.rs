//! Measures what a cluster's three processes use for each operation: CPU time, allocations and disk
//! writes. These vary much less than throughput does on a shared machine.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::servers::Servers;

/// `/proc` counts CPU time in these units.
const CLOCK_TICK: Duration = Duration::from_millis(10);
/// AsofKV starts to write a version behind within this time.
const WRITE_BEHIND_WAIT: Duration = Duration::from_secs(7);

/// What the processes of a cluster have used since they started.
pub struct Usage {
    cpu: Duration,
    disk_bytes: u64,
    /// Only AsofKV reports these.
    allocations: Option<u64>,
}

/// The usage for each operation.
#[derive(Clone, Copy)]
struct Cost {
    cpu_microseconds: f64,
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
        let (mut ticks, mut disk_bytes) = (0, 0);
        for pid in servers.pids() {
            let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"))?;
            let times = stat.rsplit(") ").take(1).flat_map(|fields| fields.split(' '));
            ticks += times.skip(11).take(4).map(str::parse::<u32>).sum::<Result<u32, _>>()?;
            let io = std::fs::read_to_string(format!("/proc/{pid}/io"))?;
            let written = io.lines().find_map(|line| line.strip_prefix("write_bytes: "));
            disk_bytes +=
                written.context("the kernel does not count disk writes")?.parse::<u64>()?;
        }
        let allocations = (0..3).map(|node| servers.metric(node, "allocations_total")).sum();
        Ok(Self { cpu: CLOCK_TICK * ticks, disk_bytes, allocations })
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

impl Costs {
    pub fn add(
        &mut self,
        work: &str,
        servers: &Servers,
        [before, after]: [Usage; 2],
        operations: u64,
    ) {
        let each = |total: f64| total / operations as f64;
        let allocations = after.allocations.zip(before.allocations);
        let cost = Cost {
            cpu_microseconds: each(after.cpu_since(&before).as_secs_f64() * 1e6),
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

/// Prints the round with the median CPU time, for each workload and system.
impl fmt::Display for Costs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "| Work | System | CPU time | Allocations | Disk bytes |")?;
        writeln!(f, "|---|---|--:|--:|--:|")?;
        let mut rows = Vec::from_iter(&self.0);
        rows.sort_by_key(|row| self.0.iter().position(|first| first.work == row.work));
        for Row { work, system, rounds } in rows {
            let mut rounds = rounds.clone();
            rounds.sort_by(|one, other| one.cpu_microseconds.total_cmp(&other.cpu_microseconds));
            let Cost { cpu_microseconds, disk_bytes, allocations } = rounds[rounds.len() / 2];
            let allocations = allocations.map(|count| format!("{count:.1}")).unwrap_or_default();
            writeln!(
                f,
                "| {work} | {system} | {cpu_microseconds:.1} µs | {allocations} | {disk_bytes:.0} |"
            )?;
        }
        Ok(())
    }
}
