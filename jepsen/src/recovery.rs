//! Checks on the containers after a run: the nodes used every storage tier, and none crashed.

use std::time::Duration;

use asofkv_workloads::verdict::{Anomaly, Verdict};
use futures_util::future::join_all;

use crate::cluster::Cluster;

/// How soon after a fault is healed every node must accept writes.
pub const LIMIT: Duration = Duration::from_secs(10);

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
