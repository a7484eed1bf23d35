//! Process faults: kills, power loss and pauses.

use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use rand::Rng;
use tokio::sync::MutexGuard;
use tokio::time::sleep;

use super::{FaultRecord, Injection, Kind, names};
use crate::cluster::Node;

/// Disks are slowed for this long before a power loss. Otherwise there would rarely be any unsynced
/// data to lose.
const SLOW_DISK_PERIOD: Duration = Duration::from_millis(150);

pub(super) async fn lock_processes<'a>(victims: &[&'a Node]) -> Vec<MutexGuard<'a, ()>> {
    let mut guards = Vec::new();
    for node in victims {
        guards.push(node.process_lock.lock().await);
    }
    guards
}

impl Injection<'_> {
    pub(super) async fn kill(mut self) -> anyhow::Result<FaultRecord> {
        let loses_power = self.kind == Kind::PowerLoss;
        let victims = if self.kind == Kind::KillAll || (loses_power && self.rng.random_bool(0.6)) {
            self.cluster.nodes.iter().collect()
        } else {
            self.victims().await
        };
        let _guards = lock_processes(&victims).await;

        let began = Instant::now();
        if loses_power {
            victims.iter().try_for_each(|node| node.controls.set_slow_disk(true))?;
            sleep(SLOW_DISK_PERIOD).await;
        }
        let were_killed = try_join_all(victims.iter().map(|node| node.kill())).await?;
        let mut evidence = were_killed.contains(&true).then(|| "ended by SIGKILL".to_owned());
        if loses_power {
            victims.iter().try_for_each(|node| node.controls.set_slow_disk(false))?;
            let lost = victims.iter().map(|node| node.lose_unsynced_writes(&mut self.rng));
            let lost = lost.sum::<anyhow::Result<u64>>()?;
            evidence = (lost > 0).then(|| format!("{lost} unsynced bytes lost"));
        }
        // The cluster makes no progress while a majority is down, so keep those outages short.
        let longest = self.lasts / if victims.len() > self.cluster.nodes.len() / 2 { 3 } else { 1 };
        let restarts = victims.iter().map(|node| {
            let down = longest.mul_f64(self.rng.random());
            async move {
                sleep(down).await;
                node.start().await
            }
        });
        try_join_all(restarts.collect::<Vec<_>>()).await?;
        Ok(self.record(began, names(&victims), evidence))
    }

    /// Cuts one node's power, and starts the node again at once.
    pub(super) async fn cut_power(&mut self, node: &Node) -> anyhow::Result<()> {
        let _guard = node.process_lock.lock().await;
        node.kill().await?;
        node.lose_unsynced_writes(&mut self.rng)?;
        node.start().await
    }

    pub(super) async fn pause(mut self) -> anyhow::Result<FaultRecord> {
        let victims = self.victims().await;
        let _guards = lock_processes(&victims).await;
        let answering = || async {
            let infos = join_all(victims.iter().map(|node| node.info())).await;
            infos.iter().filter(|info| !info.is_empty()).count()
        };

        let (before, began) = (answering().await, Instant::now());
        try_join_all(victims.iter().map(|node| node.pause())).await?;
        let (meanwhile, ()) = tokio::join!(answering(), sleep(self.lasts));
        try_join_all(victims.iter().map(|node| node.resume())).await?;
        let evidence = (before > 0 && meanwhile == 0).then(|| "stopped answering".to_owned());
        Ok(self.record(began, names(&victims), evidence))
    }
}
