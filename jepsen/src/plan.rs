//! What a run does, as the command line describes it.

use std::path::PathBuf;

use asofkv_workloads::{variant_name, workloads};
use clap::builder::RangedI64ValueParser;
use clap::{Args, ValueEnum, value_parser};

use crate::faults;

/// The rate of the background load, in acknowledged writes a second.
pub const FULL_LOAD: u32 = 5000;

pub fn load_rate() -> RangedI64ValueParser<u32> {
    value_parser!(u32).range(..=100_000)
}

#[derive(Args, Clone)]
pub struct Plan {
    /// How many nodes
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(3..=9))]
    pub nodes: u8,
    /// For how long to go on with faults; a run lasts until each kind has had its turn
    #[arg(long, default_value_t = 60, value_parser = value_parser!(u64).range(1..=3600))]
    pub seconds: u64,
    /// Which faults, with commas between them [default: all but upgrade]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    pub faults: Vec<faults::Kind>,
    /// How many faults may overlap
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..=9))]
    pub overlap: u8,
    /// Which workloads, with commas between them [default: all]
    #[arg(long, value_delimiter = ',', ignore_case = true)]
    pub workloads: Vec<workloads::Kind>,
    /// How many writes a second the background load must reach, or 0 for no load
    #[arg(long, value_name = "RATE", default_value_t = FULL_LOAD, value_parser = load_rate())]
    pub load: u32,
    /// Start the nodes from the TLS overlay of the manifests
    #[arg(long)]
    pub tls: bool,
    /// Give the nodes so small a key cache that most keys are only on disk
    #[arg(long)]
    pub cold_keys: bool,

    /// Switch on a bug, in an image with the feature `planted-bugs`
    #[arg(long, value_name = "BUG")]
    pub plant: Option<String>,
}

#[derive(Args)]
pub struct Setting {
    /// The seed of the first run; each next run has the next [default: a random one]
    #[arg(long)]
    pub seed: Option<u32>,
    /// The nodes' image, built on this machine [default: the manifests']
    #[arg(long)]
    pub image: Option<String>,

    /// The server that an upgrade starts from
    #[arg(long, value_name = "FILE", default_value = "target/previous-release/asofkv")]
    pub previous_release: PathBuf,

    /// Where the manifests are, in `kubernetes` and `kubernetes-tls`
    #[arg(long, value_name = "DIR", default_value = "deploy")]
    pub deploy: PathBuf,

    /// Where each run leaves a directory with its histories, logs and report
    #[arg(long, value_name = "DIR", default_value = "target/jepsen")]
    pub out: PathBuf,
}

/// Returns the variants that were named, each once, or all of them if none was.
fn chosen<T: ValueEnum + PartialEq>(named: &[T]) -> Vec<T> {
    let all = T::value_variants().iter();
    all.filter(|kind| named.is_empty() || named.contains(kind)).cloned().collect()
}

impl Plan {
    pub fn chosen_faults(&self) -> Vec<faults::Kind> {
        if self.faults.is_empty() { faults::Kind::usual() } else { chosen(&self.faults) }
    }

    pub fn chosen_workloads(&self) -> Vec<workloads::Kind> {
        chosen(&self.workloads)
    }

    /// Returns the command-line arguments that repeat this run.
    pub fn arguments(&self, seed: u32) -> String {
        let list = |flag: &str, names: Vec<String>| {
            if names.is_empty() { String::new() } else { format!(" --{flag} {}", names.join(",")) }
        };
        let Self { nodes, seconds, overlap, load, .. } = self;
        format!("run --seed {seed} --nodes {nodes} --seconds {seconds} --overlap {overlap}")
            + &format!(" --load {load}")
            + &list("faults", self.faults.iter().map(variant_name).collect())
            + &list("workloads", self.workloads.iter().map(variant_name).collect())
            + &list("plant", self.plant.iter().cloned().collect())
            + if self.tls { " --tls" } else { "" }
            + if self.cold_keys { " --cold-keys" } else { "" }
    }
}
