//! From operations to a verdict. No checker relies on the harness's clock for more than the order
//! of calls: deadlines and instants are the cluster's own, however its clocks were skewed.

mod append;
mod counter;
mod history;
mod record;
mod register;
mod sorted_set;
mod ttl;
mod watch;

use std::time::Duration;

pub use append::check as append;
pub use counter::check as counter;
pub use history::check as history;
pub use register::check as register;
pub use sorted_set::check as sorted_set;
pub use ttl::check as ttl;
pub use watch::check as watch;

/// How long a search may take before its verdict is unknown.
pub const PATIENCE: Duration = Duration::from_secs(30);
