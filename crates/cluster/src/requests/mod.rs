//! Runs clients' requests on this node.

mod client_session;
mod executor;
mod pipeline;
mod reader;
mod reads;
mod watch;

pub use self::client_session::ClientSession;
pub use self::executor::Executor;
pub use self::pipeline::Pipeline;
pub use self::reader::Reader;
pub use self::reads::{Consistency, Outage, Reads};
pub use self::watch::{Watch, WatchSpec, Watches};
