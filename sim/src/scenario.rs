//! The setup that a seed stands for.
//!
//! Each seed uses only some of the workloads and faults, which is known as swarm testing. A fault
//! then strikes often enough in one run to meet itself and the others.

use std::fmt;
use std::time::Duration;

use asofkv_cluster::Timing;
use asofkv_workloads::{variant_name, workloads};
use clap::ValueEnum;
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum FaultKind {
    Delay,
    Reordering,
    PacketLoss,
    LeaderAlone,
    Halves,
    Bridge,
    OneWay,
    AllAlone,
    Kill,
    PowerLoss,
    Rollout,
    SlowDisk,
    ClockJump,
    ClockDrift,
    Handover,
    Wipe,
    Scale,
    Snapshot,
    ArchiveOutage,
}

pub struct Scenario {
    pub nodes: usize,
    pub workloads: Vec<workloads::Kind>,
    pub faults: Vec<FaultKind>,
    /// How many faults may strike at once.
    pub overlap: usize,
    pub longest_client_pause: Duration,
    /// Whether a client also writes values so large that the leader keeps two entries in flight.
    pub has_large_values: bool,
    /// How far the simulation advances in one step. A packet takes at least this long.
    pub step: Duration,
    pub longest_network_latency: Duration,
    pub longest_disk_latency: Duration,
    pub timing: Timing,
    pub memory_bytes: usize,
    /// With a small one, most keys are cold.
    pub key_cache_bytes: Option<usize>,
    pub log_retention_bytes: u64,
}

fn one_of<T: Copy, const N: usize>(choices: [T; N], rng: &mut StdRng) -> T {
    choices[rng.random_range(0..N)]
}

fn some_of<T: ValueEnum>(count: usize, rng: &mut StdRng) -> Vec<T> {
    T::value_variants().choose_multiple(rng, count).cloned().collect()
}

impl Scenario {
    pub fn choose(rng: &mut StdRng) -> Self {
        let ms = Duration::from_millis;
        let (heartbeat, election) = one_of([(300, 1000), (300, 1000), (150, 500)], rng);
        Self {
            nodes: one_of([3, 3, 3, 3, 3, 3, 4, 5, 5], rng),
            workloads: some_of(2, rng),
            faults: some_of(rng.random_range(2..=6), rng),
            overlap: one_of([1, 2, 3, 3], rng),
            longest_client_pause: ms(one_of([150, 300, 450], rng)),
            has_large_values: rng.random_bool(0.3),
            step: ms(one_of([1, 2, 4, 4, 8], rng)),
            longest_network_latency: ms(one_of([1, 5, 10, 25], rng)),
            longest_disk_latency: ms(one_of([1, 4, 15], rng)),
            timing: Timing::new(ms(heartbeat), ms(election)).expect("these timings are valid"),
            memory_bytes: one_of([2 << 20, 8 << 20, 64 << 20], rng),
            log_retention_bytes: one_of([16 << 10, 128 << 10, 1 << 20], rng),
            key_cache_bytes: one_of([None, None, Some(0), Some(2 << 10)], rng),
        }
    }
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let workloads = Vec::from_iter(self.workloads.iter().map(variant_name)).join(", ");
        let faults = Vec::from_iter(self.faults.iter().map(variant_name)).join(", ");
        let large_values = if self.has_large_values { ", large values" } else { "" };
        let (nodes, cold_keys) = (self.nodes, self.key_cache_bytes.map_or("", |_| ", cold keys"));
        write!(f, "{nodes} nodes; workloads {workloads}{large_values}{cold_keys}; faults {faults}")
    }
}
