//! Compares AsofKV with itself: with more data, during background maintenance, and over a long run.

use std::time::Duration;

use anyhow::{Result, ensure};
use asofkv_load::{Mix, Report, fill, run};

use crate::callers::resp;
use crate::costs::Usage;
use crate::servers::{Servers, wait_until};
use crate::table::Figure::{self, PerSecond};
use crate::table::Target::{self, AtLeast, AtMost};
use crate::table::{Table, milliseconds};
use crate::{measure, mix};

/// This is long enough that every measurement includes its share of RocksDB's flushes and
/// compactions.
const WRITING: Duration = Duration::from_secs(15);

/// Starts a cluster that holds `keys` keys with `versions` versions each.
async fn holding(keys: u64, versions: usize) -> Result<Servers> {
    let servers = Servers::asofkv().await?;
    for _ in 0..versions {
        fill(resp(&servers, servers.leader, 64).await?, &Mix { keys, ..mix(0.0) }).await?;
    }
    Ok(servers)
}

/// Measures three rates: pipelined writes, reads while those writes are being flushed to RocksDB,
/// and reads three measurements later.
async fn rates(keys: u64, versions: usize) -> Result<[Figure; 3]> {
    let servers = holding(keys, versions).await?;
    let writers = resp(&servers, servers.leader, 64).await?;
    let writes = run(writers, &Mix { keys, ..mix(0.0) }, 16, WRITING).await?;
    let mut rates = vec![PerSecond(writes.per_second())];
    for _ in 0..4 {
        let callers = resp(&servers, servers.leader, 64).await?;
        let report = measure(callers, &Mix { keys, ..mix(1.0) }, 16).await?;
        rates.push(PerSecond(report.per_second()));
    }
    Ok([rates[0], rates[1], rates[4]])
}

pub async fn more_keys_and_history(table: &mut Table) -> Result<()> {
    let usual = rates(100_000, 3).await?;
    for (what, keys, versions) in [("keys", 1_000_000, 1), ("history", 100_000, 30)] {
        let works =
            [("SET", AtLeast(0.7)), ("GET just after SETs", Target::None), ("GET", AtLeast(0.7))];
        for (((work, target), rate), usual) in
            works.into_iter().zip(rates(keys, versions).await?).zip(usual)
        {
            table.add(&format!("{work}, ten times the {what}"), rate, ("usual", usual), target);
        }
    }
    Ok(())
}

pub async fn during_maintenance(table: &mut Table) -> Result<()> {
    for (what, setting, progress) in [
        ("collection", "temporal.retention.default 1s", "collected_versions"),
        ("archiving", "temporal.tier.archive_age 1s", "archived_versions"),
        ("a snapshot", "", ""),
    ] {
        // Write enough that the start of the log is purged and the maintenance takes a while.
        let mut servers = holding(100_000, 10).await?;
        let (leader, follower) = (servers.leader, servers.follower());
        let writes =
            async |servers: &Servers| measure(resp(servers, leader, 64).await?, &mix(0.0), 1).await;
        let usual = writes(&servers).await?;
        if setting.is_empty() {
            servers.restart_empty(follower)?;
            wait_until(what, async || servers.log(follower).contains("receiving a snapshot"))
                .await?;
        } else {
            ensure!(servers.says(leader, &format!("CONFIG SET {setting}"), "OK"));
            wait_until(what, async || {
                !servers.says(leader, "INFO temporal", &format!("{progress}:0\r"))
            })
            .await?;
        }
        let meanwhile = milliseconds(&writes(&servers).await?, 99.0);
        table.add(
            &format!("SET during {what}, p99"),
            meanwhile,
            ("usual", milliseconds(&usual, 99.0)),
            AtMost(2.0),
        );
    }
    Ok(())
}

/// Runs pipelined `SET`s of values that do not compress. Returns the system's name, the mean rate,
/// and the report of the last minute.
async fn for_minutes(
    servers: Servers,
    minutes: u32,
    (work, keys): (&str, u64),
    table: &mut Table,
) -> Result<(&'static str, Figure, Report)> {
    const MINUTE: Duration = Duration::from_secs(60);
    let mix = Mix { keys, ..mix(0.0) };
    let minute = async || run(resp(&servers, servers.leader, 64).await?, &mix, 16, MINUTE).await;
    let (before, mut last) = (Usage::of(&servers)?, minute().await?);
    let (mut requests, mut elapsed) = (last.requests(), last.elapsed);
    for _ in 1..minutes {
        last = minute().await?;
        (requests, elapsed) = (requests + last.requests(), elapsed + last.elapsed);
    }
    table.costs.add(work, &servers, [before, Usage::of(&servers)?], requests);
    Ok((servers.name, PerSecond(requests as f64 / elapsed.as_secs_f64()), last))
}

/// Sustains pipelined `SET`s for five minutes. Valkey keeps no history, so its first minute is like
/// any other. The targets are for 100,000 keys.
pub async fn five_minutes(table: &mut Table, keys: u64) -> Result<()> {
    let of_keys = format!("{}k keys", keys / 1000);
    let work = format!("SET, pipeline 16, sustained, {of_keys}");
    let (valkey, theirs, their_minute) =
        for_minutes(Servers::valkey().await?, 1, (&work, keys), table).await?;
    let (_, ours, last) = for_minutes(Servers::asofkv().await?, 5, (&work, keys), table).await?;

    let target = |target| if keys == mix(0.0).keys { target } else { Target::None };
    table.add(&work, ours, (valkey, theirs), target(AtLeast(0.9)));
    let fifth = format!("The fifth minute, {of_keys}");
    table.add(&fifth, PerSecond(last.per_second()), (valkey, theirs), Target::None);
    let [our_p99, their_p99] = [&last, &their_minute].map(|report| milliseconds(report, 99.0));
    table.add(&format!("{fifth}, p99"), our_p99, (valkey, their_p99), target(AtMost(2.0)));
    Ok(())
}
