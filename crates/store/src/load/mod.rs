//! Brings keys from the disk into RAM.
//!
//! A store that may evict keys opens without any. The [`Loader`] fetches those that a caller asks
//! for, and [`WarmUp`] fetches the rest if they all fit. Any other store loads every head at
//! startup.

mod for_apply;
mod on_demand;
mod startup;
mod warm_up;

pub(crate) use self::for_apply::StoredOnDisk;
pub(crate) use self::on_demand::Loader;
pub(crate) use self::startup::load_at_startup;
pub(crate) use self::warm_up::WarmUp;
