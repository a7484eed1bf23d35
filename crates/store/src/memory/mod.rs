//! The RAM tier.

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

pub(crate) use self::apply_state::Writer;
pub(crate) use self::backlog::Backlog;
pub use self::expiry_index::ExpiryIndex;
pub use self::pins::Pin;
pub(crate) use self::pins::{NumberedWatermarks, WatermarkEpochs};
pub use self::ram::{PREFETCH_KEYS, PinnedRam, Ram, ResidentKey, key_bytes, prefetch_bytes};
pub use self::slot::{Slot, count_through};
