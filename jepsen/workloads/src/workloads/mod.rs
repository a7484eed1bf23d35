//! The workloads, which choose and perform the clients' calls. Each has its own keys, so all of
//! them can share a cluster.

pub mod append;
pub mod consumer_group;
pub mod counter;
pub mod feed;
pub mod history;
pub mod pubsub;
pub mod register;
pub mod script;
pub mod sorted_set;
pub mod tracking;
pub mod ttl;
pub mod versioned;
pub mod watch;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rand::rngs::StdRng;
use serde::Serialize;

use crate::client::{Connection, Protocol};
use crate::history::Failure;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Kind {
    Register,
    Append,
    List,
    SortedSet,
    Counter,
    Ttl,
    History,
    Watch,
    Script,
    Pubsub,
    ConsumerGroup,
    Tracking,
    Feed,
}

pub trait Workload: Send + Sync + 'static {
    type Call: Serialize + Clone + Send + Sync;
    type Answer: Serialize + Send + Sync;
    /// The state that one client keeps between its calls.
    type Memory: Default + Send;

    /// The workload has a client for each of these protocols on every node.
    const PROTOCOLS: &[Protocol] = &[Protocol::Resp, Protocol::Sdk];
    /// The clients start only once the cluster has this version, which an upgrade may delay.
    const CLUSTER_VERSION: u32 = 1;

    fn choose(&self, memory: &Self::Memory, rng: &mut StdRng) -> Self::Call;

    /// Whether HTTP has a route for this call. An HTTP client chooses again if it has none.
    fn has_http_route(_call: &Self::Call) -> bool {
        true
    }

    /// Performs a call. The future is dropped if the call times out.
    fn perform(
        &self,
        call: &Self::Call,
        connection: &mut Connection,
        memory: &mut Self::Memory,
    ) -> impl Future<Output = Result<Self::Answer, Failure>> + Send;

    /// Returns the final reads, which run after all faults are healed. Every client had stopped by
    /// the log time `end`.
    fn closing_calls(&self, end: u64) -> Vec<Self::Call>;

    /// Returns a call that one client must finish before the closing calls, if it has unfinished
    /// work.
    fn last_call(&self, _memory: &Self::Memory, _end: u64) -> Option<Self::Call> {
        None
    }
}

/// A source of unique numbers, so that each value identifies the call that wrote it.
#[derive(Default)]
struct UniqueIds(AtomicU64);

impl UniqueIds {
    fn take(&self) -> u64 {
        self.0.fetch_add(1, Relaxed)
    }

    fn taken(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
