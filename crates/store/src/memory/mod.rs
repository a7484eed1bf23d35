//! The RAM tier.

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
