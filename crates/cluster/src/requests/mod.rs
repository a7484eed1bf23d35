//! Runs clients' requests on this node.

mod pipeline;
mod reader;
mod watch;

pub use self::pipeline::{Consistency, Executor, Outage, Pipeline};
pub use self::reader::Reader;
pub use self::watch::{Watch, WatchSpec, Watches};
