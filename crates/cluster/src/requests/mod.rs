//! Runs clients' requests on this node.

mod pipeline;
mod reader;
mod watch;

pub use self::pipeline::{Consistency, Outage, Pipeline};
pub use self::reader::ConcurrencyLimits;
pub use self::watch::{Watch, WatchSpec};
