//! The Redis server or cluster that is being imported. Nothing here writes to it.

mod layout;
mod link;
mod reader;
mod server;
mod streams;

pub use self::layout::{Layout, Shard};
pub use self::link::{Link, field_of};
pub use self::reader::Reader;
pub use self::server::{Server, TlsFiles};
