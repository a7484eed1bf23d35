//! The faults, which Jepsen calls the nemesis.
//!
//! Each fault is injected, lasts for a while, and is healed. It also collects evidence that it had
//! an effect, because a fault that did nothing tests nothing.

mod archive;
mod clocks;
mod damage;
mod delay;
mod full_disk;
mod members;
mod network;
mod processes;
pub mod schedule;
mod snapshot;
mod upgrade;

use std::time::{Duration, Instant};

use anyhow::Context;
use clap::ValueEnum;
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use self::damage::VolumeSnapshot;
use crate::cluster::{Cluster, Node};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Kind {
    /// The leader can reach no other node
    LeaderAlone,
    /// A majority and a minority
    Halves,
    /// Two halves, and one node that reaches both
    Bridge,
    /// A node can call the others and not be called, or the other way round
    OneWay,
    PacketLoss,
    /// Packets arrive late, and sometimes out of order
    Delay,
    Kill,
    KillAll,
    Pause,
    ClockJump,
    ClockDrift,
    /// A follower is kept away until the log that it needs is gone
    Snapshot,
    /// A kill that also loses what was not fsynced
    PowerLoss,
    /// Each node in turn is stopped, and comes back at another address
    Rollout,
    /// A node comes back with an empty disk, at another address
    Wipe,
    /// Two nodes join, one of them leads, and both are removed
    Scale,
    /// One bit of a node's store or Raft log changes
    BitFlip,
    /// A node's data directory is replaced by an older copy
    Rollback,
    /// Another file takes all the space of some volumes, or nearly all
    FullDisk,
    FailingArchive,
    SlowArchive,
    /// The nodes start on the previous release, and each episode takes one step of the upgrade
    Upgrade,
}

impl Kind {
    /// Returns every kind except the upgrade, which changes the cluster that a run starts with.
    pub fn usual() -> Vec<Self> {
        Self::value_variants().iter().copied().filter(|&kind| kind != Self::Upgrade).collect()
    }

    /// Whether the previous release lacks the means to survive this fault.
    fn needs_current_release(self) -> bool {
        matches!(self, Self::BitFlip | Self::Rollback)
    }
}

/// The record of a fault that has been injected and healed.
pub struct FaultRecord {
    pub kind: Kind,
    pub span: std::ops::Range<Instant>,
    pub what: String,
    /// What shows that the fault had an effect, or `None` if nothing does.
    pub evidence: Option<String>,
}

/// A fault that is being injected.
struct Injection<'a> {
    kind: Kind,
    cluster: &'a Cluster,
    rng: StdRng,
    lasts: Duration,
}

fn names(nodes: &[&Node]) -> String {
    nodes.iter().map(|node| node.name.as_str()).collect::<Vec<_>>().join(", ")
}

impl<'a> Injection<'a> {
    /// Does what a fault must do while the cluster is still healthy, before its episode begins.
    async fn prepare(&mut self) -> anyhow::Result<Option<VolumeSnapshot<'a>>> {
        if self.kind == Kind::Rollback { self.take_snapshot().await.map(Some) } else { Ok(None) }
    }

    async fn run(self, prepared: Option<VolumeSnapshot<'a>>) -> anyhow::Result<FaultRecord> {
        match self.kind {
            Kind::LeaderAlone | Kind::Halves | Kind::Bridge => self.partition().await,
            Kind::OneWay => self.one_way().await,
            Kind::PacketLoss => self.packet_loss().await,
            Kind::Delay => self.delay().await,
            Kind::Kill | Kind::KillAll | Kind::PowerLoss => self.kill().await,
            Kind::Pause => self.pause().await,
            Kind::ClockJump | Kind::ClockDrift => self.skew_clocks().await,
            Kind::Snapshot => self.force_snapshot().await,
            Kind::Rollout => self.roll_out().await,
            Kind::Wipe => self.wipe().await,
            Kind::Scale => self.scale().await,
            Kind::BitFlip => self.flip_bit().await,
            Kind::Rollback => self.roll_back(prepared.context("there is no snapshot")?).await,
            Kind::FullDisk => self.fill_disks().await,
            Kind::FailingArchive | Kind::SlowArchive => self.disturb_archive().await,
            Kind::Upgrade => self.upgrade().await,
        }
    }

    /// Returns all the nodes in random order. With the given probability, the leader is put first.
    async fn nodes(&mut self, chance_of_leader: f64) -> Vec<&'a Node> {
        let mut nodes: Vec<_> = self.cluster.nodes.iter().collect();
        nodes.shuffle(&mut self.rng);
        if self.rng.random_bool(chance_of_leader)
            && let Some(leader) = self.cluster.leader().await
        {
            nodes.sort_by_key(|node| node.name != leader.name);
        }
        nodes
    }

    /// Chooses the nodes to affect: usually a minority that includes the leader, and sometimes a
    /// majority. They are sorted by name, so that concurrent faults lock them in the same order.
    async fn victims(&mut self) -> Vec<&'a Node> {
        let mut nodes = self.nodes(0.7).await;
        let most = nodes.len() / 2 + usize::from(self.rng.random_bool(0.3));
        nodes.truncate(self.rng.random_range(1..=most));
        nodes.sort_by_key(|node| &node.name);
        nodes
    }

    /// Adds the spares to one side of a partition, because any that are running must be on a side.
    fn with_spares(&self, nodes: &[&'a Node]) -> Vec<&'a Node> {
        nodes.iter().copied().chain(&self.cluster.spares).collect()
    }

    fn record(&self, began: Instant, what: String, evidence: Option<String>) -> FaultRecord {
        FaultRecord { kind: self.kind, span: began..Instant::now(), what, evidence }
    }
}
