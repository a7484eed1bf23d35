//! Moves data between RAM and RocksDB.

mod demote;
mod ended_generations;
mod flusher;
mod keys;
mod load;
mod members;
mod write_behind;

pub(crate) use self::demote::Demoter;
pub(crate) use self::ended_generations::move_ended_generation;
pub(crate) use self::flusher::Flusher;
pub use self::load::load_heads;
pub use self::write_behind::WriteBehindBatch;
