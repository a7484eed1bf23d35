//! Compares AsofKV with Valkey and Kvrocks. Each system starts empty, and runs while the others are
//! stopped.

use std::time::Duration;

use anyhow::{Context, Result};
use asofkv_load::{Mix, fill};

use crate::callers::resp;
use crate::costs::Usage;
use crate::servers::{Servers, wait_until};
use crate::table::Figure::{self, PerSecond, PercentOfCore};
use crate::table::Table;
use crate::table::Target::{self, AtLeast};
use crate::{measure, mix};

const IDLE_TIME: Duration = Duration::from_secs(5);

/// A run of `redis-benchmark` with 64 clients, 100,000 keys or members, and 256-byte values.
pub struct Workload {
    pub name: &'static str,
    pub command: &'static str,
    pub requests: u64,
    /// The target for the ratio to Valkey.
    pub target: f64,
}

const STRINGS: [Workload; 4] = [
    Workload {
        name: "SET, pipeline 16",
        command: "-t set -P 16",
        requests: 1_000_000,
        target: 1.0,
    },
    Workload { name: "SET", command: "-t set", requests: 200_000, target: 0.9 },
    Workload {
        name: "GET, pipeline 16",
        command: "-t get -P 16",
        requests: 2_000_000,
        target: 0.9,
    },
    Workload { name: "GET", command: "-t get", requests: 300_000, target: 0.9 },
];

/// Runs `redis-benchmark` with 64 clients, and returns its throughput.
pub fn benchmark(servers: &Servers, node: usize, arguments: &str) -> Result<Figure> {
    let csv = servers.redis_tool("redis-benchmark", node, &format!("-c 64 --csv {arguments}"))?;
    // Count the fields from the end, because the first one contains the command.
    let rate = csv.lines().last().and_then(|line| line.rsplit('"').nth(13)?.parse().ok());
    rate.map(PerSecond).with_context(|| format!("redis-benchmark said {csv}"))
}

impl Workload {
    fn run(&self, servers: &Servers, node: usize) -> Result<Figure> {
        benchmark(servers, node, &format!("-d 256 -r 100000 -n {} {}", self.requests, self.command))
    }
}

/// Runs each workload on the leader. Adds its cost to the table, and returns its throughput.
pub async fn rates(
    servers: &Servers,
    workloads: &[Workload],
    table: &mut Table,
) -> Result<Vec<Figure>> {
    let mut rates = Vec::new();
    for workload in workloads {
        let before = Usage::of(servers)?;
        rates.push(workload.run(servers, servers.leader)?);
        let only_reads = workload.name.starts_with("GET");
        let after =
            if only_reads { Usage::of(servers)? } else { Usage::after_writes(servers).await? };
        table.costs.add(workload.name, servers, [before, after], workload.requests);
    }
    Ok(rates)
}

async fn filled(servers: Servers) -> Result<Servers> {
    fill(resp(&servers, servers.leader, 64).await?, &mix(0.0)).await?;
    Usage::after_writes(&servers).await.map(|_| servers)
}

/// Returns the system's name, its rates for [`STRINGS`], and the CPU that it uses while idle.
async fn strings_on(
    servers: Servers,
    table: &mut Table,
) -> Result<(&'static str, Vec<Figure>, Figure)> {
    let servers = filled(servers).await?;
    // AsofKV's first scrub starts ten seconds after the node. Later ones run a tenth of the time.
    let has_scrubbed = |node| servers.metric(node, "scrub_passes") != Some(0);
    wait_until("the first scrub", async || (0..3).all(has_scrubbed)).await?;
    let before = Usage::of(&servers)?;
    tokio::time::sleep(IDLE_TIME).await;
    let idle = Usage::of(&servers)?.cpu_since(&before).div_duration_f64(IDLE_TIME);
    Ok((servers.name, rates(&servers, &STRINGS, table).await?, PercentOfCore(100.0 * idle)))
}

pub async fn strings(table: &mut Table) -> Result<()> {
    let (_, ours, our_idle) = strings_on(Servers::asofkv().await?, table).await?;
    let (valkey, theirs, their_idle) = strings_on(Servers::valkey().await?, table).await?;
    for ((workload, &ours), theirs) in STRINGS.iter().zip(&ours).zip(theirs) {
        table.add(workload.name, ours, (valkey, theirs), AtLeast(workload.target));
    }
    table.add("CPU while idle", our_idle, (valkey, their_idle), Target::None);
    if let Some(servers) = Servers::kvrocks_with("").await? {
        let (kvrocks, theirs, _) = strings_on(servers, table).await?;
        for ((workload, &ours), theirs) in STRINGS.iter().zip(&ours).zip(theirs) {
            table.add(workload.name, ours, (kvrocks, theirs), Target::None);
        }
    }
    Ok(())
}

/// Two workloads that are modelled on clusters in Twitter's published cache statistics.
fn caches() -> [(&'static str, Mix); 2] {
    let ttl = |seconds| Some(Duration::from_secs(seconds));
    [
        (
            "Cache, 93% reads",
            Mix { key_bytes: 20, value_bytes: 273, skew: 1.2, ttl: ttl(86_400), ..mix(0.93) },
        ),
        (
            "Cache, 80% writes",
            Mix { key_bytes: 44, value_bytes: 1030, skew: 0.3, ttl: ttl(300), ..mix(0.2) },
        ),
    ]
}

/// Returns the system's name, and its throughput for each workload of `STRINGS` and of `caches`.
async fn on_node(
    servers: Servers,
    node: fn(&Servers) -> usize,
) -> Result<(&'static str, Vec<Figure>)> {
    let (node, servers) = (node(&servers), filled(servers).await?);
    let rates = STRINGS.iter().map(|workload| workload.run(&servers, node));
    let mut rates = rates.collect::<Result<Vec<_>>>()?;
    for (_, mix) in caches() {
        let callers = fill(resp(&servers, node, 64).await?, &mix).await?;
        rates.push(PerSecond(measure(callers, &mix, 1).await?.per_second()));
    }
    Ok((servers.name, rates))
}

/// Measures the cache workloads, and what it costs to send requests to a follower.
pub async fn caches_and_followers(table: &mut Table) -> Result<()> {
    let (valkey, theirs) = on_node(Servers::valkey().await?, |servers| servers.leader).await?;
    let (_, leader) = on_node(Servers::asofkv().await?, |servers| servers.leader).await?;
    let (_, follower) = on_node(Servers::asofkv().await?, Servers::follower).await?;
    let works = STRINGS.map(|workload| workload.name).into_iter().chain(caches().map(|it| it.0));
    for (index, work) in works.enumerate() {
        let theirs = (valkey, theirs[index]);
        if index >= STRINGS.len() {
            table.add(work, leader[index], theirs, Target::None);
        }
        table.add(&format!("{work}, through a follower"), follower[index], theirs, Target::None);
    }
    Ok(())
}
