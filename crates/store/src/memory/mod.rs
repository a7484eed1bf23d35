//! The RAM tier, and the write path into it.
//!
//! [`Ram`] holds a chain of recent versions for each resident key, and readers search it without
//! locks. The [`Applier`] is its single writer. It appends versions, maintains the [`ExpiryIndex`],
//! and records in a [`Backlog`] what is still to be written to disk. It then publishes the new log
//! time through [`Visibility`], which also tracks the readers' GC pins.
//!
//! Each resident key has a [`KeyId`], by which the indexes and the backlog refer to it:
//!
//! ```text
//!   name_index ───┐
//!   scan_index ───┼── id ──► chains: [ name | slot | slot | … ] ──► each version's record
//!   expiry_index ─┘
//! ```
//!
//! Nothing in this module touches the disk.

mod applier;
mod apply_state;
mod backlog;
mod chains;
mod collection_version;
#[cfg(test)]
mod collection_version_tests;
#[allow(unsafe_code)]
mod epoch_vecs;
#[cfg(test)]
mod epoch_vecs_tests;
mod eviction;
mod expiry_index;
mod key_id;
mod name_index;
mod new_keys;
mod pins;
mod ram;
mod residency;
mod scan_index;
mod slot;
mod staging;
mod unwritten_expiry;
mod visibility;

pub(crate) use self::applier::{Applier, ApplyCounts, PausedApplier, Unwritten};
pub(crate) use self::apply_state::{Expiry, RecentChanges, Stored};
pub(crate) use self::backlog::Backlog;
pub use self::chains::ResidentKey;
pub use self::collection_version::CollectionVersion;
pub use self::epoch_vecs::prefetch;
pub(crate) use self::eviction::{HugeKeys, evict};
pub use self::expiry_index::ExpiryIndex;
pub use self::key_id::KeyId;
pub(crate) use self::pins::NumberedWatermarks;
pub use self::pins::Pin;
pub use self::ram::{PREFETCH_BYTES, PREFETCH_KEYS, PinnedRam, Ram, key_bytes, prefetch_bytes};
pub use self::slot::{Slot, count_through};
pub(crate) use self::staging::{StagedPiece, Staging};
pub(crate) use self::unwritten_expiry::{DbDelta, DeadlineOverlay, ExpiryDelta, UnwrittenExpiry};
pub(crate) use self::visibility::Visibility;
