//! Garbage collection.

mod collector;
mod compaction;

pub(crate) use self::collector::{CollectedKeys, Collector};
pub use self::compaction::Effort;
