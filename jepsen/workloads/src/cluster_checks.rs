//! Checks on the cluster as a whole, once its faults are healed: it accepts writes again, and its
//! nodes agree.

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio::time::{sleep, timeout};

use crate::client::{Address, Resp, Version};
use crate::history::Failure;
use crate::verdict::{Anomaly, Verdict};
use crate::workloads::history::KEPT;
use crate::workloads::{consumer_group, feed, tracking};

/// Each node's name and address.
type Nodes = [(String, Address)];

const LOG_TIME_TIMEOUT: Duration = Duration::from_secs(10);
const ATTEMPT: Duration = Duration::from_secs(1);
const LISTING_TIMEOUT: Duration = Duration::from_secs(120);

/// The prefixes whose whole history is retained.
const PREFIXES: [&str; 12] = [
    "register:",
    "append:",
    "list:",
    "zset:",
    "counter:",
    "ttl:",
    KEPT,
    "watch:",
    "script:",
    consumer_group::PREFIX,
    tracking::PREFIX,
    feed::PREFIX,
];

/// Measures how long it takes until every node has accepted and applied a write. The error names a
/// node that did not do so within the limit.
pub async fn take_writes(nodes: &Nodes, limit: Duration) -> Result<Duration, String> {
    let began = Instant::now();
    let tries = nodes.iter().map(|(name, address)| async move {
        loop {
            let mut resp = Resp::to(address);
            let written = timeout(ATTEMPT, resp.pipeline::<()>(&["INCR probe", "GET probe"])).await;
            match written {
                Ok(Ok(())) if began.elapsed() <= limit => return Ok(()),
                _ if began.elapsed() <= limit => sleep(ATTEMPT / 20).await,
                last => return Err(format!("{name} took no write in {limit:?}: {last:?}")),
            }
        }
    });
    try_join_all(tries).await.map(|_| began.elapsed())
}

/// Checks that every node lists the same versions between two log times, each from its own store.
pub async fn same_history(nodes: &Nodes, start: u64, end: Option<u64>) -> Verdict {
    let Some(end) = end else { return Verdict::Unknown("no node told the time".to_owned()) };
    let (mut anomalies, mut versions) = (Vec::new(), 0);
    for prefix in PREFIXES {
        let listings = nodes.iter().map(|node| listing(node, prefix, start, end));
        let listings = match timeout(LISTING_TIMEOUT, try_join_all(listings)).await {
            Ok(Ok(listings)) => listings,
            Ok(Err(anomaly)) => return Verdict::Invalid(vec![anomaly]),
            Err(_) => return Verdict::Unknown("the nodes' listings took too long".to_owned()),
        };
        let (first, ours) = (&nodes[0].0, &listings[0]);
        versions += ours.len();
        anomalies.extend(nodes.iter().zip(&listings).filter_map(|((name, _), theirs)| {
            let places = 0..ours.len().max(theirs.len());
            let (one, other) =
                places.map(|at| (ours.get(at), theirs.get(at))).find(|(a, b)| a != b)?;
            Some(Anomaly::of_the_cluster(format!("{first} has {one:?}, but {name} {other:?}")))
        }));
    }
    Verdict::of(anomalies, format!("every node has the same {versions} versions"))
        .unless((versions == 0).then(|| "nothing was written".to_owned()))
}

/// Lists a node's versions. It retries while the node is unavailable, because that says nothing
/// about the node's history.
async fn listing(
    (name, address): &(String, Address),
    prefix: &str,
    start: u64,
    end: u64,
) -> Result<Vec<Version>, Anomaly> {
    loop {
        match Resp::to(address).changes(prefix, start, end).await {
            Ok(versions) => return Ok(versions),
            Err(Failure::NotApplied(_) | Failure::Unknown(_)) => sleep(ATTEMPT).await,
            Err(Failure::Unexpected(cause)) => {
                let summary = format!("{name} cannot list its history: {cause}");
                return Err(Anomaly::of_the_cluster(summary));
            }
        }
    }
}

/// Returns a log time at or after every acknowledged write, from whichever node answers.
pub async fn log_time(nodes: &Nodes) -> Option<u64> {
    for (_, address) in nodes.iter().cycle().take(2 * nodes.len()) {
        let mut resp = Resp::to(address);
        if let Ok(Ok(time)) = timeout(LOG_TIME_TIMEOUT, resp.call("TEMPORAL NOW")).await {
            return Some(time);
        }
    }
    None
}
