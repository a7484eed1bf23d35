//! Prepares a cluster for the workloads, and starts them.

use std::sync::Arc;

use anyhow::anyhow;
use futures_util::FutureExt;
use rand::rngs::StdRng;
use tokio::task::JoinHandle;

use crate::checkers;
use crate::client::{Address, Resp};
use crate::traffic::{Closing, RunState, drive};
use crate::workloads::history::{BRIEF, BRIEF_RETENTION};
use crate::workloads::{
    self, append, consumer_group, counter, feed, history, pubsub, register, script, sorted_set,
    tracking, ttl, watch,
};

/// The prefix of the keys that are written only to fill the log. They keep no history.
pub const FILLER: &str = "filler:";

/// Configures the cluster so that every storage tier is used within seconds. Returns a log time
/// that precedes all the workloads' writes.
pub async fn configure(node: &Address) -> anyhow::Result<u64> {
    let settings = format!(
        "CONFIG SET temporal.retention.default forever temporal.retention.prefix:{FILLER} 0 \
         temporal.retention.prefix:{BRIEF} {}s temporal.gc_interval_ms 200 \
         temporal.tier.ram_age 1s temporal.tier.archive_age 3s",
        BRIEF_RETENTION.as_secs()
    );
    let start = Resp::to(node).pipeline(&[&settings, "TEMPORAL NOW"]).await;
    start.map_err(|failure| anyhow!("the cluster cannot be configured: {}", failure.cause()))
}

/// Starts a workload, paired with the checker for its history.
pub fn spawn(
    kind: workloads::Kind,
    start: u64,
    run_state: &Arc<RunState>,
    rng: StdRng,
) -> JoinHandle<anyhow::Result<Closing>> {
    use workloads::Kind::*;
    let run_state = run_state.clone();
    tokio::spawn(match kind {
        Register => drive(
            register::Register::default(),
            |operations| checkers::register(operations, checkers::SEARCH_TIMEOUT),
            run_state,
            rng,
        )
        .boxed(),
        Append => drive(append::Append::to_strings(), checkers::append, run_state, rng).boxed(),
        List => drive(append::Append::to_lists(), checkers::append, run_state, rng).boxed(),
        SortedSet => {
            drive(sorted_set::SortedSet::default(), checkers::sorted_set, run_state, rng).boxed()
        }
        Counter => drive(counter::Counter::default(), checkers::counter, run_state, rng).boxed(),
        Ttl => drive(ttl::Ttl::default(), checkers::ttl, run_state, rng).boxed(),
        History => {
            drive(history::History::starting_at(start), checkers::history, run_state, rng).boxed()
        }
        Watch => drive(watch::Watch::starting_at(start), checkers::watch, run_state, rng).boxed(),
        Script => drive(script::Script::default(), checkers::script, run_state, rng).boxed(),
        Pubsub => drive(pubsub::PubSub::default(), checkers::pubsub, run_state, rng).boxed(),
        ConsumerGroup => {
            let workload = consumer_group::ConsumerGroup::default();
            drive(workload, checkers::consumer_group, run_state, rng).boxed()
        }
        Feed => drive(feed::Feed::starting_at(start), checkers::feed, run_state, rng).boxed(),
        Tracking => {
            drive(tracking::Tracking::default(), checkers::tracking, run_state, rng).boxed()
        }
    })
}
