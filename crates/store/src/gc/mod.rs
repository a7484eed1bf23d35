//! MVCC garbage collection: deletes the versions that the watermarks have hidden.
//!
//! A *pass* advances the disk from the watermarks that collection last reached to newer ones. It
//! reads only the index blocks of the timeline that lie between the two, and deletes what their
//! entries name without reading it. So keys that do not change cost nothing, and a step is as short
//! for a key with a million versions as for any other.
//!
//! Deleting only writes RocksDB tombstones. [`compact_garbage`] is what frees the disk space.

mod collected_keys;
mod collector;
mod compaction;
mod delete;

pub(crate) use self::collected_keys::CollectedKeys;
pub(crate) use self::collector::GarbageCollector;
pub use self::compaction::Effort;
pub(crate) use self::compaction::compact_garbage;
