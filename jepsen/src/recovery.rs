//! Checks on the cluster itself after the faults are healed: it accepts writes again, its nodes
//! agree, and none of them crashed.

use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use tokio::time::{sleep, timeout};

use crate::client::{Resp, Version};
use crate::cluster::{Cluster, Node};
use crate::history::Failure;
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::history::KEPT;

pub const LIMIT: Duration = Duration::from_secs(10);
const ATTEMPT: Duration = Duration::from_secs(1);
const LISTING_TIMEOUT: Duration = Duration::from_secs(120);

/// The prefixes whose whole history is retained.
const PREFIXES: [&str; 8] =
    ["register:", "append:", "list:", "zset:", "counter:", "ttl:", KEPT, "watch:"];

/// Measures how long it takes until every node has accepted and applied a write. The error names a
/// node that did not do so within the limit.
pub async fn take_writes(cluster: &Cluster, limit: Duration) -> Result<Duration, String> {
    let began = Instant::now();
    let tries = cluster.nodes.iter().map(|node| async move {
        loop {
            let mut resp = Resp::to(&node.address);
            let written = timeout(ATTEMPT, resp.pipeline::<()>(&["INCR probe", "GET probe"])).await;
            match written {
                Ok(Ok(())) if began.elapsed() <= limit => return Ok(()),
                _ if began.elapsed() <= limit => sleep(ATTEMPT / 20).await,
                last => return Err(format!("{} took no write in {limit:?}: {last:?}", node.name)),
            }
        }
    });
    try_join_all(tries).await.map(|_| began.elapsed())
}

/// Checks that every node lists the same versions between two log times, each from its own store.
pub async fn same_history(cluster: &Cluster, start: u64, end: Option<u64>) -> Verdict {
    let Some(end) = end else { return Verdict::Unknown("no node told the time".to_owned()) };
    let (mut anomalies, mut versions) = (Vec::new(), 0);
    for prefix in PREFIXES {
        let listings = cluster.nodes.iter().map(|node| listing(node, prefix, start, end));
        let listings = match timeout(LISTING_TIMEOUT, try_join_all(listings)).await {
            Ok(Ok(listings)) => listings,
            Ok(Err(anomaly)) => return Verdict::Invalid(vec![anomaly]),
            Err(_) => return Verdict::Unknown("the nodes' listings took too long".to_owned()),
        };
        let (first, ours) = (&cluster.nodes[0].name, &listings[0]);
        versions += ours.len();
        anomalies.extend(cluster.nodes.iter().zip(&listings).filter_map(|(node, theirs)| {
            let places = 0..ours.len().max(theirs.len());
            let (one, other) =
                places.map(|at| (ours.get(at), theirs.get(at))).find(|(a, b)| a != b)?;
            Some(Anomaly::of_the_cluster(format!(
                "{first} has {one:?}, but {} {other:?}",
                node.name
            )))
        }));
    }
    Verdict::of(anomalies, format!("every node has the same {versions} versions"))
        .unless((versions == 0).then(|| "nothing was written".to_owned()))
}

/// Lists a node's versions. It retries while the node is unavailable, because that says nothing
/// about the node's history.
async fn listing(node: &Node, prefix: &str, start: u64, end: u64) -> Result<Vec<Version>, Anomaly> {
    loop {
        match Resp::to(&node.address).changes(prefix, start, end).await {
            Ok(versions) => return Ok(versions),
            Err(Failure::NotApplied(_) | Failure::Unknown(_)) => sleep(ATTEMPT).await,
            Err(Failure::Unexpected(cause)) => {
                let summary = format!("{} cannot list its history: {cause}", node.name);
                return Err(Anomaly::of_the_cluster(summary));
            }
        }
    }
}

/// Checks that versions were archived and garbage collected during the run. Otherwise the reads of
/// the past have proved little.
pub async fn tiers_were_used(cluster: &Cluster) -> Verdict {
    let least = async |field| {
        let figures = join_all(cluster.nodes.iter().map(|node| node.info_number(field))).await;
        figures.into_iter().min().flatten().unwrap_or(0)
    };
    let (archived, collected) =
        (least("archived_versions").await, least("collected_versions").await);
    let remark =
        format!("each node archived at least {archived} versions, and collected {collected}");
    Verdict::Valid(remark.clone()).unless((archived == 0 || collected == 0).then_some(remark))
}

pub fn no_crashes(cluster: &Cluster, logs: &[String]) -> Verdict {
    let problems = cluster.nodes_and_spares().zip(logs).flat_map(|(node, log)| {
        let crashes = node.crashes.lock().clone().into_iter().map(|c| format!("stopped with {c}"));
        let panics = log.lines().filter(|line| line.contains("panicked at")).map(str::to_owned);
        crashes.chain(panics).map(|problem| format!("{}: {problem}", node.name))
    });
    let anomalies = problems.map(Anomaly::of_the_cluster).collect();
    Verdict::of(anomalies, "no node panicked or stopped unasked".to_owned())
}
