//! Membership faults, as they happen to a StatefulSet: a rollout, a lost volume, and scaling. Each
//! follows the documented procedure, and waits for the pods' readiness probes between steps.

use std::time::Instant;

use futures_util::future::try_join_all;
use rand::Rng;
use rand::seq::IndexedRandom;
use tokio::time::sleep;

use super::{FaultRecord, Injection, names};
use crate::cluster::{Node, eventually};

impl Injection<'_> {
    pub(super) async fn roll_out(self) -> anyhow::Result<FaultRecord> {
        let (began, mut stopped) = (Instant::now(), 0);
        for node in self.cluster.nodes.iter().rev() {
            let guard = node.process_lock.lock().await;
            stopped += usize::from(node.stop().await?);
            node.sandbox.change_peer_address().await?;
            node.start().await?;
            drop(guard);
            node.wait_until_ready().await?;
        }
        let evidence = (stopped > 0).then(|| format!("{stopped} ended by SIGTERM"));
        Ok(self.record(began, "each in turn, to a new address".to_owned(), evidence))
    }

    pub(super) async fn wipe(mut self) -> anyhow::Result<FaultRecord> {
        let _guard = self.cluster.membership_lock.lock().await;
        let node = self.nodes(0.6).await[0];
        let (guard, began) = (node.process_lock.lock().await, Instant::now());
        let replacements_before = self.replacements(node).await?;
        node.kill().await?;
        node.lose_volume()?;
        node.sandbox.change_peer_address().await?;
        sleep(self.lasts.mul_f64(self.rng.random_range(0.0..0.5))).await;
        node.start().await?;
        drop(guard);

        node.wait_until_ready().await?;
        self.wait_for_voters(self.cluster.nodes.len()).await?;
        let has_rejoined = self.replacements(node).await? > replacements_before;
        Ok(self.record(
            began,
            node.name.clone(),
            has_rejoined.then(|| "it replaced its old self".to_owned()),
        ))
    }

    async fn replacements(&self, of: &Node) -> anyhow::Result<usize> {
        let logs = try_join_all(self.cluster.nodes.iter().map(Node::log)).await?.concat();
        Ok(logs.matches(&format!("{} has caught up, and has replaced", of.name)).count())
    }

    /// Adds the spare nodes and removes them again. One of them is made the leader in between, so
    /// that the clients depend on the data that was copied to it.
    pub(super) async fn scale(mut self) -> anyhow::Result<FaultRecord> {
        let _guard = self.cluster.membership_lock.lock().await;
        let (spares, began): (Vec<_>, _) = (self.cluster.spares.iter().collect(), Instant::now());
        try_join_all(spares.iter().map(|spare| spare.start())).await?;
        try_join_all(spares.iter().map(|spare| spare.wait_until_ready())).await?;

        let chosen = spares[self.rng.random_range(0..spares.len())];
        let has_led =
            chosen.asofkv(&format!("leader transfer {}", chosen.name)).await?.ends_with(" leads\n");
        sleep(self.lasts / 2).await;

        for spare in spares.iter().rev() {
            spare.stop().await?;
            self.remove(spare).await?;
            spare.lose_volume()?;
        }
        self.wait_for_voters(self.cluster.nodes.len()).await?;
        let evidence = has_led.then(|| format!("{} led meanwhile", chosen.name));
        Ok(self.record(began, format!("{} added, then removed", names(&spares)), evidence))
    }

    async fn remove(&mut self, spare: &Node) -> anyhow::Result<()> {
        let command = format!("member remove {}", spare.name);
        let is_gone = async || {
            let Some(through) = self.cluster.nodes.choose(&mut self.rng) else { return false };
            let said = through.asofkv(&command).await.unwrap_or_default();
            said.contains("has been removed") || said.contains("there is no member")
        };
        eventually(&format!("`asofkv {command}` succeeds"), is_gone).await
    }

    async fn wait_for_voters(&self, count: usize) -> anyhow::Result<()> {
        for node in &self.cluster.nodes {
            let agrees = async || node.info_number("raft_voters").await == Some(count as u64);
            eventually(&format!("{} counts {count} voters", node.name), agrees).await?;
        }
        Ok(())
    }
}
