//! Compares AsofKV with Redis and with etcd. Each system starts empty, and runs while the other is
//! stopped.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use asofkv_load::{Caller, Mix, Report, fill, run};

use crate::callers::{Etcd, Grpc, Sdk, Unary, resp};
use crate::servers::Servers;
use crate::table::Figure::{self, Milliseconds, PerSecond};
use crate::table::Table;
use crate::table::Target::{self, AtLeast, AtMost};
use crate::{MEASUREMENT_TIME, mix};

/// Each workload's name, its arguments for `redis-benchmark`, and the target ratio to Redis.
const STANDARD: [(&str, &str, f64); 4] = [
    ("SET, pipeline 16", "-t set -P 16 -n 800000", 0.7),
    ("SET", "-t set -n 200000", 0.7),
    ("GET, pipeline 16", "-t get -P 16 -n 1600000", 0.8),
    ("GET", "-t get -n 300000", 0.6),
];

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

pub fn milliseconds(report: &Report, percentile: f64) -> Figure {
    Milliseconds(report.percentile(percentile).as_secs_f64() * 1e3)
}

pub async fn measure(callers: Vec<impl Caller>, mix: &Mix, pipeline: usize) -> Result<Report> {
    let report = run(callers, mix, pipeline, MEASUREMENT_TIME).await?;
    ensure!(report.misses == 0, "{} reads found nothing", report.misses);
    Ok(report)
}

/// Runs `redis-benchmark` with 64 clients, and returns its throughput.
pub fn benchmark(servers: &Servers, node: usize, arguments: &str) -> Result<Figure> {
    let csv = servers.redis_tool("redis-benchmark", node, &format!("-c 64 --csv {arguments}"))?;
    // Count the fields from the end, because the first one contains the command.
    let rate = csv.lines().last().and_then(|line| line.rsplit('"').nth(13)?.parse().ok());
    rate.map(PerSecond).with_context(|| format!("redis-benchmark said {csv}"))
}

/// Returns the throughput for each workload of `STANDARD`, and then for each of `caches`.
async fn over_resp(servers: Servers, node: fn(&Servers) -> usize) -> Result<Vec<Figure>> {
    let (node, mut rates) = (node(&servers), Vec::new());
    fill(resp(&servers, node, 64).await?, &mix(0.0)).await?;
    for (_, arguments, _) in STANDARD {
        rates.push(benchmark(&servers, node, &format!("{arguments} -d 256 -r 100000"))?);
    }
    for (_, mix) in caches() {
        let callers = fill(resp(&servers, node, 64).await?, &mix).await?;
        rates.push(PerSecond(measure(callers, &mix, 1).await?.per_second()));
    }
    Ok(rates)
}

pub async fn against_redis(table: &mut Table) -> Result<()> {
    let redis = over_resp(Servers::redis().await?, |servers| servers.leader).await?;
    let leader = over_resp(Servers::asofkv().await?, |servers| servers.leader).await?;
    let follower = over_resp(Servers::asofkv().await?, Servers::follower).await?;
    let works = STANDARD.map(|(work, _, target)| (work, AtLeast(target)));
    for (index, (work, target)) in
        works.into_iter().chain(caches().map(|(work, _)| (work, Target::None))).enumerate()
    {
        table.add(work, leader[index], ("Redis", redis[index]), target);
        table.add(
            &format!("{work}, through a follower"),
            follower[index],
            ("Redis", redis[index]),
            Target::None,
        );
    }
    Ok(())
}

/// Measures puts by 512 callers, gets by 512 callers, and puts by a single caller.
async fn over_grpc<C: Grpc>(servers: &Servers, node: usize) -> Result<[Report; 3]> {
    Ok([
        measure(C::callers(servers, node, 512).await?, &mix(0.0), 1).await?,
        measure(C::callers(servers, node, 512).await?, &mix(1.0), 1).await?,
        measure(C::callers(servers, node, 1).await?, &mix(0.0), 1).await?,
    ])
}

async fn filled<C: Grpc>(servers: Servers) -> Result<Servers> {
    fill(C::callers(&servers, servers.leader, 512).await?, &mix(0.0)).await.map(|_| servers)
}

pub async fn against_etcd(table: &mut Table) -> Result<()> {
    let servers = filled::<Etcd>(Servers::etcd().await?).await?;
    let etcd = [
        over_grpc::<Etcd>(&servers, servers.leader).await?,
        over_grpc::<Etcd>(&servers, servers.follower()).await?,
    ];
    drop(servers);

    let servers = filled::<Sdk>(Servers::asofkv().await?).await?;
    let routes = [
        ("", over_grpc::<Sdk>(&servers, servers.leader).await?, &etcd[0]),
        (", through a follower", over_grpc::<Sdk>(&servers, servers.follower()).await?, &etcd[1]),
        (", unary", over_grpc::<Unary>(&servers, servers.leader).await?, &etcd[0]),
    ];
    let figures = |[puts, gets, lone]: &[Report; 3]| {
        [
            PerSecond(puts.per_second()),
            milliseconds(puts, 99.0),
            PerSecond(gets.per_second()),
            milliseconds(lone, 50.0),
        ]
    };
    let works = [
        ("Put", AtLeast(8.0)),
        ("Put, p99", AtMost(1.0)),
        ("Get", AtLeast(10.0)),
        ("Put by one caller, median", AtMost(0.6)),
    ];
    for (index, (work, target)) in works.into_iter().enumerate() {
        for (route, ours, theirs) in &routes {
            let target = if route.is_empty() { target } else { Target::None };
            table.add(
                &format!("{work}{route}"),
                figures(ours)[index],
                ("etcd", figures(theirs)[index]),
                target,
            );
        }
    }
    Ok(())
}
