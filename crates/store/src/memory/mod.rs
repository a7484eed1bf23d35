//! The RAM tier, and the write path into it.
//!
//! [`Ram`] holds a chain of recent versions for each resident key, and readers search it without
//! locks. The [`Applier`] is its single writer. It appends versions, maintains the [`ExpiryIndex`],
//! and records in a [`Backlog`] what is still to be written to disk. It then publishes the new log
//! time through [`Visibility`], which also tracks the readers' GC pins.
//!
//! Nothing in this module touches the disk.

mod applier;
mod apply_state;
mod backlog;
#[allow(unsafe_code)]
mod chain;
#[cfg(test)]
mod chain_tests;
mod expiry_index;
mod pins;
mod ram;
mod slot;
mod visibility;

pub(crate) use self::applier::{Applier, ApplyCounts, Unwritten};
pub(crate) use self::apply_state::RecentChanges;
pub(crate) use self::backlog::Backlog;
pub use self::expiry_index::ExpiryIndex;
pub(crate) use self::pins::NumberedWatermarks;
pub use self::pins::Pin;
pub use self::ram::{PREFETCH_KEYS, PinnedRam, Ram, ResidentKey, key_bytes, prefetch_bytes};
pub use self::slot::{Slot, count_through};
pub(crate) use self::visibility::Visibility;
