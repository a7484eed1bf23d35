//! Finds the commands that the source's clients have used, and that AsofKV lacks.

use std::collections::BTreeMap;

use anyhow::{Result, bail, ensure};
use asofkv_commands::table;

use super::report::Report;
use super::source::{Layout, Link};
use crate::cli::output::{Cell, counted, escape};

/// Replicas, Sentinels and Cluster nodes send these to each other. The cluster port has those that a
/// Cluster client sends.
const BETWEEN_SERVERS: [&str; 7] =
    ["asking", "cluster", "psync", "replicaof", "restore-asking", "sentinel", "slaveof"];

/// An operator or a backup job sends these, so they are listed but are no reason to fail.
const OF_OPERATORS: [&str; 8] = [
    "ACL LOAD",
    "ACL SAVE",
    "BGREWRITEAOF",
    "BGSAVE",
    "CONFIG REWRITE",
    "FAILOVER",
    "LASTSAVE",
    "SAVE",
];

/// Returns the number of calls of each such command, or else why the source does not tell.
async fn find(layout: &Layout) -> Result<Result<BTreeMap<String, u64>, String>> {
    let mut lacking = BTreeMap::new();
    for shard in &layout.shards {
        let stats = match Link::open(&shard.server).await?.call(&["INFO", "commandstats"]).await? {
            Ok(stats) => stats,
            Err(refusal) => return Ok(Err(refusal)),
        };
        for (name, calls) in stats.lines().filter_map(calls_in).filter(|&(_, calls)| calls > 0) {
            let container = name.split('|').next().unwrap_or(name).to_lowercase();
            if !table::has(name.as_bytes()) && !BETWEEN_SERVERS.contains(&&*container) {
                *lacking.entry(name.to_uppercase().replace('|', " ")).or_default() += calls;
            }
        }
    }
    Ok(Ok(lacking))
}

fn calls_in(line: &str) -> Option<(&str, u64)> {
    let (name, figures) = line.strip_prefix("cmdstat_")?.split_once(":calls=")?;
    Some((name, figures.split(',').next()?.parse().ok()?))
}

fn describe(name: &str, calls: u64) -> String {
    let verdict = if OF_OPERATORS.contains(&name) { "does not need" } else { "lacks" };
    format!("The source has had {} of {name}, which AsofKV {verdict}.", counted(calls, "call"))
}

pub async fn warn(layout: &Layout, report: &Report<'_>) -> Result<()> {
    for (name, calls) in find(layout).await?.unwrap_or_default() {
        report.note(&describe(&name, calls));
    }
    Ok(())
}

pub async fn check(layout: &Layout, report: &Report<'_>) -> Result<()> {
    let lacking = match find(layout).await? {
        Ok(lacking) => lacking,
        Err(refusal) => {
            bail!("the source has refused INFO commandstats: {}", escape(refusal.as_bytes()))
        }
    };
    for (name, &calls) in &lacking {
        let row = vec![("command", Cell::Text(name.clone())), ("calls", Cell::Number(calls))];
        report.announce(row, &escape(describe(name, calls).as_bytes()))?;
    }
    let needed =
        lacking.keys().filter(|name| !OF_OPERATORS.contains(&name.as_str())).count() as u64;
    ensure!(needed == 0, "AsofKV lacks {} that the source has had", counted(needed, "command"));
    let line =
        "AsofKV lacks no command that the source has had since its statistics were last reset.";
    report.announce(vec![("lacking", Cell::Number(0))], line)
}
