//! The clients and checkers that the fault harness and the simulator share.
//!
//! Each *workload* chooses calls, and makes them through RESP, the SDK and HTTP on every node. A
//! call succeeds, definitely fails, or has an unknown outcome. The workload's *checker* then looks
//! for results that no correct cluster could have returned. A check that had too little evidence
//! gives the verdict unknown, which is not a pass.
//!
//! The simulator runs this code on simulated time and sockets. So it must reach a node only through
//! an [`Address`](client::Address), and must start no thread before the checkers run.

pub mod checkers;
pub mod client;
pub mod cluster_checks;
pub mod history;
pub mod start;
pub mod traffic;
pub mod verdict;
pub mod workloads;

/// Returns an enum variant's name as it is written on the command line.
pub fn variant_name(variant: &impl clap::ValueEnum) -> String {
    variant.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}
