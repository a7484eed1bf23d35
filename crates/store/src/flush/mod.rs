//! Moves data between RAM and RocksDB. It has nothing to do with `Effect::Flush`, which is `FLUSHDB`.
//!
//! A [`WriteBehindBatch`] copies new versions to disk, and the [`Flusher`] tracks how far that has
//! come. The [`Demoter`] then frees the RAM of superseded versions and dead keys, and evicts live
//! keys if memory is short.

mod chunks;
mod demote;
mod ended_generations;
mod expiry;
mod flusher;
mod keys;
mod members;
mod previous_hashes;
mod retire;
mod revived_keys;
mod write_behind;

pub(crate) use self::demote::Demoter;
pub(crate) use self::ended_generations::move_ended_generation;
pub(crate) use self::flusher::Flusher;
pub(crate) use self::previous_hashes::PreviousHashes;
pub use self::write_behind::WriteBehindBatch;
