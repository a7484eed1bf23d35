//! A full disk: another file takes the free space of some nodes' volumes.

use std::time::{Duration, Instant};

use asofkv_workloads::client::Resp;
use asofkv_workloads::start::FILLER;
use futures_util::future::try_join_all;
use rand::Rng;
use tokio::time::{sleep, timeout};

use super::processes::lock_processes;
use super::{FaultRecord, Injection, names};
use crate::cluster::Node;

/// This is less than a node's reserve, so writes are refused before any of them fails on the disk.
const NEARLY_FULL_BYTES: u64 = 32 << 20;
/// How often the space that a node has freed is taken again.
const STEP: Duration = Duration::from_millis(100);
const WRITE_TIMEOUT: Duration = Duration::from_millis(500);

impl Injection<'_> {
    /// A node needs space to start and to stop in good order, so no other fault may restart it or
    /// make it rebuild itself in the meantime.
    pub(super) async fn fill_disks(mut self) -> anyhow::Result<FaultRecord> {
        let (victims, mut damage_guards) = (self.victims().await, Vec::new());
        for node in &victims {
            damage_guards.push(node.damage_lock.lock().await);
        }
        let _guards = lock_processes(&victims).await;
        try_join_all(victims.iter().map(|node| node.wait_until_alive())).await?;
        let free_bytes = if self.rng.random_bool(0.7) { 0 } else { NEARLY_FULL_BYTES };
        let waits_before = waits_for_space(&victims).await?;

        let fillers = victims.iter().map(|node| node.volume.filler());
        let (fillers, began) = (fillers.collect::<Result<Vec<_>, _>>()?, Instant::now());
        let mut effects = Vec::new();
        for node in self.cluster.nodes.iter().cycle() {
            fillers.iter().try_for_each(|filler| filler.leave_free(free_bytes))?;
            if began.elapsed() > self.lasts {
                break;
            } else if effects.is_empty() && refuses_writes(node).await {
                effects.push("writes got OOM");
            }
            sleep(STEP).await;
        }
        if waits_for_space(&victims).await? > waits_before {
            effects.push("a node waited for space");
        }

        let mut what = format!("{} MiB left on {}", free_bytes >> 20, names(&victims));
        // A crash now leaves behind whatever the failed writes have half done.
        let crashed = self.rng.random_bool(0.3).then(|| victims[0]);
        if let Some(node) = crashed {
            node.kill().await?;
        }
        drop(fillers);
        if let Some(node) = crashed {
            node.lose_unsynced_writes(&mut self.rng)?;
            node.start().await?;
            what += &format!(", and then {} loses power", node.name);
        }
        Ok(self.record(began, what, (!effects.is_empty()).then(|| effects.join(", and "))))
    }
}

async fn refuses_writes(node: &Node) -> bool {
    let (mut resp, write) = (Resp::to(&node.address), format!("SET {FILLER} x"));
    let outcome = timeout(WRITE_TIMEOUT, resp.call::<()>(&write)).await;
    matches!(outcome, Ok(Err(failure)) if failure.cause().starts_with("OOM the disk"))
}

async fn waits_for_space(nodes: &[&Node]) -> anyhow::Result<usize> {
    let logs = try_join_all(nodes.iter().map(|node| node.log())).await?;
    Ok(logs.concat().matches("waiting for room").count())
}
