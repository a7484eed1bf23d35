//! What a node does unasked: keeps log time moving, and keeps its log short.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_commands::Request;
use openraft::async_runtime::WatchReceiver;
use openraft::{Instant as _, RaftMetrics};
use tokio::time::{Instant, sleep};

use crate::error::{Error, Result};
use crate::node::Node;
use crate::types::Types;

const DUTY_INTERVAL: Duration = Duration::from_millis(250);
/// How far log time falls behind on an idle cluster. A node can serve no later instant alone.
const TICK_INTERVAL: Duration = Duration::from_secs(1);
/// Bounds what a restart replays after slow writes, which never fill RocksDB's buffers.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(60);
/// A follower that has been silent for this long no longer holds the log back.
const FOLLOWER_SILENCE: Duration = Duration::from_secs(3);
/// How far past its retention the log may grow for a follower that is catching up.
const CATCH_UP_BYTES: u64 = 4 << 30;

/// A log that grows by less than this over this long has gone quiet.
const QUIET: (u64, Duration) = (256 << 10, Duration::from_secs(3));
/// A log this short is not worth a checkpoint to shorten.
const SHORT_LOG_BYTES: u64 = 4 << 20;

pub async fn tick_when_idle(node: Arc<Node>) -> Result<()> {
    let (mut last_time, mut last_moved) = (node.replica.progress().time, Instant::now());
    loop {
        sleep(DUTY_INTERVAL).await;
        let time = node.replica.progress().time;
        if time != last_time {
            (last_time, last_moved) = (time, Instant::now());
        }
        if node.raft.is_leader() && last_moved.elapsed() + DUTY_INTERVAL >= TICK_INTERVAL {
            node.forwarder.write(vec![Request::tick()]).await;
        }
    }
}

pub async fn purge_the_log(node: Arc<Node>) -> Result<()> {
    // openraft takes what the start wrote behind for a snapshot, and would let the log be purged
    // up to there, so that must be durable first.
    let replica = node.replica.clone();
    tokio::task::spawn_blocking(move || replica.checkpoint()).await??;

    let (trigger, mut last_checkpoint) = (node.raft.trigger(), Instant::now());
    let mut last_growth = (0, Instant::now());
    loop {
        sleep(DUTY_INTERVAL).await;
        let metrics = node.raft.metrics().borrow_watched().clone();
        let checkpoint = metrics.snapshot.map(|id| id.index);
        if node.log.bytes().abs_diff(last_growth.0) > QUIET.0 {
            last_growth = (node.log.bytes(), Instant::now());
        }
        let is_quiet = last_growth.1.elapsed() > QUIET.1;
        let spare = spare(&node, &metrics).max(is_quiet.then(|| had_by_all(&node)).flatten());

        let is_due = spare > checkpoint || last_checkpoint.elapsed() > CHECKPOINT_INTERVAL;
        if is_due && metrics.last_applied > metrics.snapshot {
            trigger.snapshot().await.map_err(Error::stopped)?;
            last_checkpoint = Instant::now();
        }
        if let Some(index) = spare.min(checkpoint) {
            trigger.purge_log(index).await.map_err(Error::stopped)?;
        }
        let log = node.log.clone();
        tokio::task::spawn_blocking(move || log.reclaim_space()).await??;
    }
}

/// The last index that is beyond the log's retention. A full disk shortens that.
fn spare(node: &Node, metrics: &RaftMetrics<Types>) -> Option<u64> {
    let (bytes, capacity) = (node.log.bytes(), node.host.free_disk_bytes());
    let keep_bytes = node.config.log_retention_bytes.min(SHORT_LOG_BYTES.max(capacity / 4));
    // In large steps, as each may cost RocksDB a flush.
    let spare = (bytes > keep_bytes + keep_bytes / 2).then(|| node.log.purge_point(keep_bytes))?;
    let may_wait = bytes < keep_bytes + CATCH_UP_BYTES && capacity > 0;
    if may_wait { spare.min(unneeded(node, metrics)) } else { spare }
}

/// Once writes pause, what every member has applied only takes space and slows a restart.
fn had_by_all(node: &Node) -> Option<u64> {
    node.host.applied_by_all().filter(|_| node.log.bytes() > SHORT_LOG_BYTES)
}

/// The last index that no live follower needs. Purging past it would answer a snapshot, or a slow
/// spell, with yet another snapshot.
fn unneeded(node: &Node, metrics: &RaftMetrics<Types>) -> Option<u64> {
    if node.network.transfers.load(Relaxed) > 0 {
        return None;
    }
    let heartbeats = metrics.heartbeat.iter().flatten();
    let live = heartbeats.filter(|(_, at)| at.is_some_and(|at| at.elapsed() < FOLLOWER_SILENCE));
    let matched = live.map(|(id, _)| Some(metrics.replication.as_ref()?.get(id)?.as_ref()?.index));
    matched.min().unwrap_or(Some(u64::MAX))
}
