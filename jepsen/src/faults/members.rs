//! Membership faults, as they happen to a StatefulSet: a rollout, a lost volume, and scaling. Each
//! follows the documented procedure, and waits for the pods' readiness probes between steps.

use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use rand::Rng;
use rand::seq::IndexedRandom;
use tokio::time::sleep;

use super::{FaultRecord, Injection, names};
use crate::cluster::{Node, eventually};

/// About how long a new node takes to become a voter.
const JOINING_TIME: Duration = Duration::from_millis(1500);
/// Other faults, or the load, can make a transfer of leadership time out.
const TRANSFER_ATTEMPTS: usize = 3;

impl Injection<'_> {
    pub(super) async fn roll_out(self) -> anyhow::Result<FaultRecord> {
        let (began, mut stopped) = (Instant::now(), 0);
        for node in self.cluster.nodes.iter().rev() {
            // Kubernetes does not go on with a rollout while a pod is rebuilding itself.
            let guards = (node.damage_lock.lock().await, node.process_lock.lock().await);
            stopped += usize::from(node.stop().await?);
            node.sandbox.change_peer_address().await?;
            node.start().await?;
            drop(guards);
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
        node.volume.erase()?;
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
    /// that the clients depend on the data that was copied to it. Sometimes that one loses
    /// power, while it joins or while it leads.
    pub(super) async fn scale(mut self) -> anyhow::Result<FaultRecord> {
        let _guard = self.cluster.membership_lock.lock().await;
        let (spares, began): (Vec<_>, _) = (self.cluster.spares.iter().collect(), Instant::now());
        try_join_all(spares.iter().map(|spare| spare.start())).await?;
        let chosen = spares[self.rng.random_range(0..spares.len())];
        let mut what = format!("{} added, then removed", names(&spares));
        if self.rng.random_bool(0.3) {
            sleep(JOINING_TIME.mul_f64(self.rng.random())).await;
            self.cut_power(chosen).await?;
            what += &format!("; {} loses power as it joins", chosen.name);
        }
        try_join_all(spares.iter().map(|spare| spare.wait_until_ready())).await?;

        let (transfer, mut has_led) = (format!("leader transfer {}", chosen.name), false);
        for _ in 0..TRANSFER_ATTEMPTS {
            has_led = has_led || chosen.asofkv(&transfer).await?.ends_with(" leads\n");
        }
        sleep(self.lasts / 2).await;
        if has_led && self.rng.random_bool(0.3) {
            self.cut_power(chosen).await?;
            chosen.wait_until_ready().await?;
            what += &format!("; {} loses power as the leader", chosen.name);
        }

        for spare in spares.iter().rev() {
            spare.stop().await?;
            self.remove(spare).await?;
            spare.volume.erase()?;
        }
        self.wait_for_voters(self.cluster.nodes.len()).await?;
        let evidence = has_led.then(|| format!("{} led meanwhile", chosen.name));
        Ok(self.record(began, what, evidence))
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

    pub(super) async fn wait_for_voters(&self, count: usize) -> anyhow::Result<()> {
        for node in &self.cluster.nodes {
            let agrees = async || node.info_number("raft_voters").await == Some(count as u64);
            eventually(&format!("{} counts {count} voters", node.name), agrees).await?;
        }
        Ok(())
    }
}
