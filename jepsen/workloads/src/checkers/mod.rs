//! The checkers, which turn a workload's operations into a verdict.
//!
//! They use the harness's clock only to order calls and to measure how long a cache stays stale.
//! Deadlines and timestamps are all in the cluster's own time, so the checks hold however the
//! nodes' clocks were skewed.

mod append;
mod consumer_group;
mod counter;
mod feed;
mod history;
mod pubsub;
mod record;
mod register;
mod script;
mod sorted_set;
mod tracking;
mod ttl;
mod watch;

use std::time::Duration;

pub use append::check as append;
pub use consumer_group::check as consumer_group;
pub use counter::check as counter;
pub use feed::check as feed;
pub use history::check as history;
pub use pubsub::check as pubsub;
pub use register::check as register;
pub use script::check as script;
pub use sorted_set::check as sorted_set;
pub use tracking::check as tracking;
pub use ttl::check as ttl;
pub use watch::check as watch;

/// How long a search may take before its verdict becomes unknown.
pub const SEARCH_TIMEOUT: Duration = Duration::from_secs(30);
