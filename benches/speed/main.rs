//! The benchmark behind `docs/performance.md`. `make bench` runs all its parts, and
//! `make bench PARTS="redis etcd"` runs some. The part `baseline` needs another build in
//! `$BASELINE`, and `$ROUNDS` sets how often each part is repeated.

mod baseline;
mod blocked;
mod callers;
mod cold;
mod costs;
mod etcd;
mod feeds;
mod growth;
mod import;
mod large;
mod resp;
mod servers;
mod table;
mod types;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use asofkv_load::{Caller, Mix, Report, run};

use crate::table::Table;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const PARTS: [&str; 17] = [
    "redis", "types", "long", "million", "etcd", "mixed", "change", "size", "upkeep", "cold",
    "values", "requests", "blocked", "import", "backup", "feeds", "baseline",
];
const OUT: &str = "target/bench";
const ROUNDS: usize = 3;
const MEASUREMENT_TIME: Duration = Duration::from_secs(3);

fn mix(share_of_reads: f64) -> Mix {
    Mix {
        share_of_reads,
        keys: 100_000,
        skew: 0.0,
        prefix: "key:".to_owned(),
        key_bytes: 16,
        value_bytes: 256,
        ttl: None,
    }
}

async fn measure(callers: Vec<impl Caller>, mix: &Mix, pipeline: usize) -> Result<Report> {
    let report = run(callers, mix, pipeline, MEASUREMENT_TIME).await?;
    ensure!(report.misses == 0, "{} reads found nothing", report.misses);
    Ok(report)
}

/// The load generator uses one thread, like `redis-benchmark`, to leave the other cores to the
/// servers.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let asked: Vec<_> = std::env::args().skip(1).collect();
    ensure!(asked.iter().all(|part| PARTS.contains(&&**part)), "the parts are {PARTS:?}");
    let rounds = std::env::var("ROUNDS").map_or(Ok(ROUNDS), |text| text.trim().parse());
    let rounds = rounds.ok().filter(|&rounds| rounds > 0).context("ROUNDS must be 1 or more")?;
    std::fs::create_dir_all(OUT)?;
    println!("{}", servers::versions()?);

    let is_usual =
        |part: &str| part != "baseline" || std::env::var_os(baseline::VARIABLE).is_some();
    let is_wanted =
        |&part: &&str| asked.iter().any(|one| one == part) || (asked.is_empty() && is_usual(part));
    let mut table = Table::default();
    for part in PARTS.into_iter().filter(is_wanted) {
        for round in 1..=if matches!(part, "long" | "million" | "cold") { 1 } else { rounds } {
            eprintln!("{part}, round {round} ...");
            match part {
                "redis" => resp::strings(&mut table).await?,
                "types" => types::against_valkey(&mut table).await?,
                "etcd" => etcd::compare(&mut table).await?,
                "mixed" => resp::caches_and_followers(&mut table).await?,
                "change" => {
                    types::one_change(&mut table).await?;
                    types::large_against_small(&mut table).await?;
                }
                "cold" => cold::ten_times_the_budget(&mut table).await?,
                "values" => large::small_changes(&mut table).await?,
                "requests" => large::large_requests(&mut table).await?,
                "blocked" => blocked::one_push(&mut table).await?,
                "import" => import::a_million_keys(&mut table).await?,
                "backup" => baseline::continuous_backup(&mut table).await?,
                "feeds" => {
                    feeds::quiet_followers(&mut table).await?;
                    feeds::one_consumer(&mut table).await?;
                }
                "baseline" => baseline::compare(&mut table).await?,
                "size" => growth::more_keys_and_history(&mut table).await?,
                "upkeep" => growth::during_maintenance(&mut table).await?,
                "million" => growth::five_minutes(&mut table, 1_000_000).await?,
                _ => growth::five_minutes(&mut table, 100_000).await?,
            }
        }
    }
    println!("\n{table}\n{}", table.costs);
    std::fs::write(format!("{OUT}/performance.svg"), table.chart())?;
    println!("The chart is {OUT}/performance.svg.");
    Ok(())
}
