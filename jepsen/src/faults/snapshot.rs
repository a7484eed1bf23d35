//! A fault that forces a Raft snapshot. It isolates a follower, and writes until the log entries
//! that the follower needs have been purged.

use std::time::{Duration, Instant};

use asofkv_workloads::client::Resp;
use asofkv_workloads::start::FILLER;
use futures_util::future::join_all;
use rand::Rng;
use tokio::time::{sleep, timeout};

use super::network::{Firewall, separate};
use super::{FaultRecord, Injection};
use crate::cluster::Node;

const FILLER_BYTES: usize = 512 << 10;
/// Both waits are limited, because overlapping faults can prevent the purge or the snapshot.
const PURGE_WAIT: Duration = Duration::from_secs(9);
const SNAPSHOT_WAIT: Duration = Duration::from_secs(4);
const STEP: Duration = Duration::from_millis(200);

impl Injection<'_> {
    pub(super) async fn force_snapshot(mut self) -> anyhow::Result<FaultRecord> {
        let nodes = self.nodes(1.0).await;
        let (others, away) = nodes.split_at(nodes.len() - 1);
        let (follower, snapshots_before) = (away[0], snapshots(away[0]).await?);

        let (began, firewall) =
            (Instant::now(), Firewall::raise(separate(away, &self.with_spares(others))).await?);
        let fill = format!("SET {FILLER} {}", "x".repeat(FILLER_BYTES));
        while began.elapsed() < PURGE_WAIT && !needs_a_snapshot(follower, others).await {
            let mut resp = Resp::to(&others[0].address);
            let _ = tokio::join!(timeout(5 * STEP, resp.call::<()>(&fill)), sleep(STEP));
        }
        firewall.lower().await?;

        let (healed, mut evidence) = (Instant::now(), None);
        while evidence.is_none() && healed.elapsed() < SNAPSHOT_WAIT {
            sleep(STEP / 10).await;
            evidence =
                (snapshots(follower).await? > snapshots_before).then(|| "it got one".to_owned());
        }
        let mut what = format!("{} kept away", follower.name);
        if evidence.is_some() && self.rng.random_bool(0.3) {
            self.cut_power(follower).await?;
            what += ", and its power cut as the snapshot came";
        }
        Ok(self.record(began, what, evidence))
    }
}

async fn snapshots(node: &Node) -> anyhow::Result<usize> {
    Ok(node.log().await?.matches("receiving a snapshot").count())
}

async fn needs_a_snapshot(follower: &Node, others: &[&Node]) -> bool {
    let Some(last) = follower.info_number("raft_last_log_index").await else { return false };
    let purged = join_all(others.iter().map(|node| node.info_number("raft_purged_index"))).await;
    purged.into_iter().flatten().min().is_some_and(|purged| purged > last)
}
