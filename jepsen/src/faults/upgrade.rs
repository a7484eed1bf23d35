//! A rolling upgrade from the previous release, as the runbook describes it. Each injection takes
//! one step: it upgrades one node or, once all are upgraded, finalizes.

use std::time::Instant;

use rand::Rng;
use tokio::time::sleep;

use super::{FaultRecord, Injection};
use crate::cluster::{Node, Release, eventually};

impl Injection<'_> {
    pub(super) async fn upgrade(mut self) -> anyhow::Result<FaultRecord> {
        let nodes = self.nodes(0.4).await;
        match nodes.into_iter().find(|node| node.controls.release() == Release::Previous) {
            Some(node) => self.upgrade_node(node).await,
            None => self.finalize().await,
        }
    }

    async fn upgrade_node(mut self, node: &Node) -> anyhow::Result<FaultRecord> {
        let mut releases = vec![reported(node, "asofkv_version").await?];
        let began = Instant::now();
        releases.push(restart_on(node, Release::Current).await?);
        // Until the upgrade is finalized, the previous release must be able to take over again.
        if self.rng.random_bool(0.3) {
            sleep(self.lasts / 3).await;
            releases.push(restart_on(node, Release::Previous).await?);
            releases.push(restart_on(node, Release::Current).await?);
        }
        let has_changed = releases.windows(2).all(|pair| pair[0] != pair[1]);
        let evidence = has_changed.then(|| format!("it ran {}", releases.join(", then ")));
        Ok(self.record(began, node.name.clone(), evidence))
    }

    /// Finalizing is refused while a member is down, so it is repeated until it succeeds.
    async fn finalize(mut self) -> anyhow::Result<FaultRecord> {
        let nodes = self.nodes(0.0).await;
        let (before, began) = (reported(nodes[0], "cluster_version").await?, Instant::now());
        let mut through = nodes.iter().cycle();
        let is_finalized = async || {
            let Some(node) = through.next() else { return false };
            let said = node.asofkv("upgrade finalize").await.unwrap_or_default();
            said.contains("The upgrade is finalized")
        };
        eventually("`asofkv upgrade finalize` succeeds", is_finalized).await?;
        for node in &nodes {
            let has_risen =
                async || node.info().await.get("cluster_version").is_some_and(|now| *now != before);
            eventually(&format!("{} leaves cluster version {before}", node.name), has_risen)
                .await?;
        }
        let evidence = format!("every node left cluster version {before}");
        Ok(self.record(began, "finalized".to_owned(), Some(evidence)))
    }
}

/// Returns the release that the node reports once it is ready again.
async fn restart_on(node: &Node, release: Release) -> anyhow::Result<String> {
    let guard = node.process_lock.lock().await;
    node.stop().await?;
    node.controls.set_release(release)?;
    node.start().await?;
    drop(guard);
    node.wait_until_ready().await?;
    reported(node, "asofkv_version").await
}

/// Returns a field of `INFO`, as soon as other faults let the node answer.
async fn reported(node: &Node, field: &str) -> anyhow::Result<String> {
    let mut value = None;
    let answers = async || {
        value = node.info().await.remove(field);
        value.is_some()
    };
    eventually(&format!("{} reports its {field}", node.name), answers).await?;
    Ok(value.unwrap_or_default())
}
