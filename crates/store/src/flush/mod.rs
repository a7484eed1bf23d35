//! Moves data between RAM and RocksDB.

mod demote;
mod load;
mod members;
mod write_behind;

pub use self::load::load_heads;
pub use self::write_behind::WriteBehindBatch;
pub(crate) use self::write_behind::Written;
