//! The faults. Each is injected, lasts for a while, and is healed.
//!
//! Each also says whether it took effect, because a fault that did nothing tests nothing.

mod machines;
mod members;
mod network;
mod processes;
pub mod schedule;

use std::rc::Rc;
use std::time::Duration;

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;

use crate::cluster::Cluster;
use crate::cluster::server::Server;
use crate::scenario::FaultKind;

/// What a fault did.
pub struct Outcome {
    pub description: String,
    pub took_effect: bool,
}

impl Outcome {
    /// The fault took effect if it affected at least one thing, which `things` names.
    fn counted(servers: &[&Rc<Server>], count: u64, things: &str) -> Self {
        Self {
            description: format!("{}: {count} {things}", names(servers)),
            took_effect: count > 0,
        }
    }
}

/// One fault that is about to strike.
struct Injection<'a> {
    cluster: &'a Cluster,
    rng: StdRng,
    lasts: Duration,
}

impl<'a> Injection<'a> {
    async fn run(self, kind: FaultKind) -> Outcome {
        use FaultKind::*;
        match kind {
            Delay => self.delay_packets().await,
            Reordering => self.reorder_packets().await,
            PacketLoss => self.lose_packets().await,
            LeaderAlone | Halves | Bridge | OneWay | AllAlone => self.partition(kind).await,
            Kill => self.kill().await,
            PowerLoss => self.cut_power().await,
            Rollout => self.roll_out().await,
            SlowDisk => self.slow_disks().await,
            ClockJump | ClockDrift => self.skew_clocks(kind).await,
            ArchiveOutage => self.fail_archive().await,
            Handover => self.hand_over().await,
            Wipe => self.wipe().await,
            Scale => self.scale().await,
            Snapshot => self.force_snapshot().await,
        }
    }

    /// Returns the founding members and the running spares in a random order, in which the leader
    /// comes first with the given probability.
    fn shuffled(&mut self, leader_first: f64) -> Vec<&'a Rc<Server>> {
        let spares = self.cluster.spares.iter().filter(|spare| spare.is_running());
        let mut servers: Vec<_> = self.cluster.servers.iter().chain(spares).collect();
        servers.shuffle(&mut self.rng);
        if let Some(leader) = self.cluster.leader().filter(|_| self.rng.random_bool(leader_first)) {
            servers.sort_by_key(|server| server.name != leader.name);
        }
        servers
    }

    /// Chooses some servers: usually a minority, and sometimes up to all of them.
    fn victims(&mut self) -> Vec<&'a Rc<Server>> {
        let mut servers = self.shuffled(0.6);
        let most = if self.rng.random_bool(0.4) { servers.len() } else { (servers.len() - 1) / 2 };
        servers.truncate(self.rng.random_range(1..=most));
        servers
    }

    /// Returns a time whose logarithm is uniform, so that short and long ones are equally common.
    fn duration_between(&mut self, shortest: Duration, longest: Duration) -> Duration {
        shortest.mul_f64(longest.div_duration_f64(shortest).powf(self.rng.random()))
    }
}

fn names(servers: &[&Rc<Server>]) -> String {
    Vec::from_iter(servers.iter().map(|server| server.name.as_str())).join(", ")
}

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
