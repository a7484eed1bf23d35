//! Garbage collection.

mod collected_keys;
mod collector;
mod compaction;
mod delete;

pub(crate) use self::collected_keys::CollectedKeys;
pub(crate) use self::collector::GarbageCollector;
pub use self::compaction::Effort;
pub(crate) use self::compaction::compact_garbage;
