//! What the clients ask. Each workload has keys of its own, so all can share a cluster.

pub mod append;
pub mod counter;
pub mod history;
pub mod register;
pub mod sorted_set;
pub mod ttl;
pub mod versioned;
pub mod watch;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rand::rngs::StdRng;
use serde::Serialize;

use crate::client::Connection;
use crate::history::{Failure, Operation};
use crate::verdict::Verdict;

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
}

pub trait Workload: Send + Sync + 'static {
    type Call: Serialize + Clone + Send + Sync;
    type Answer: Serialize + Send + Sync;
    /// What one client keeps between its calls.
    type Memory: Default + Send;

    fn choose(&self, memory: &Self::Memory, rng: &mut StdRng) -> Self::Call;

    /// It may be cancelled.
    fn perform(
        &self,
        call: &Self::Call,
        connection: &mut Connection,
        memory: &mut Self::Memory,
    ) -> impl Future<Output = Result<Self::Answer, Failure>> + Send;

    /// What to ask once all is healed and the clients have stopped, which was by log time `end`.
    fn closing_calls(&self, end: u64) -> Vec<Self::Call>;

    /// What one client must finish before those, if it has something open.
    fn last_call(&self, _memory: &Self::Memory, _end: u64) -> Option<Self::Call> {
        None
    }

    fn check(operations: &[Operation<Self::Call, Self::Answer>]) -> Verdict;
}

/// Numbers that never repeat, so that each value tells which call wrote it.
#[derive(Default)]
struct Tickets(AtomicU64);

impl Tickets {
    fn take(&self) -> u64 {
        self.0.fetch_add(1, Relaxed)
    }

    fn taken(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
