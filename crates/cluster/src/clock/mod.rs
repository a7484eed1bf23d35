//! The cluster's clock, as this node knows it.
//!
//! A node never takes timestamps directly from its wall clock. It keeps an *offset* from its boot
//! clock, which cannot jump, and changes that offset only when a comparison with the other nodes
//! allows it. A jump of the wall clock therefore affects no version, deadline or watermark.

mod comparison;
mod guard;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use asofkv_store::Timestamp;

pub use self::comparison::Reading;
pub use self::guard::ClockGuard;
use crate::machine::Machine;

/// Nanoseconds that a wall clock is ahead of this machine's boot clock.
pub type Offset = i64;

const UNSET: Offset = Offset::MIN;

/// The cluster's time, kept as a trusted offset from the boot clock.
pub struct Clock {
    machine: Arc<dyn Machine>,
    offset: AtomicI64,
}

impl Clock {
    pub fn new(machine: Arc<dyn Machine>) -> Self {
        Self { machine, offset: AtomicI64::new(UNSET) }
    }

    /// Returns the trusted offset, or `None` until this node has compared clocks with a quorum.
    pub fn trusted(&self) -> Option<Offset> {
        Some(self.offset.load(Relaxed)).filter(|&offset| offset != UNSET)
    }

    pub fn trust(&self, offset: Offset) {
        self.offset.store(offset, Relaxed);
    }

    /// Returns the cluster's time. Until an offset is trusted it returns the wall clock, but no
    /// write gets a timestamp before then.
    pub fn now(&self) -> Timestamp {
        let at = |offset| Timestamp(self.boot().saturating_add(offset).max(0).cast_unsigned());
        self.trusted().map_or_else(|| self.wall(), at)
    }

    pub fn wall(&self) -> Timestamp {
        self.machine.wall_clock()
    }

    pub fn boot(&self) -> i64 {
        self.machine.boot_clock()
    }
}

/// The offset of a clock that showed `time` when the boot clock showed `boot`.
pub fn offset_of(time: Timestamp, boot: i64) -> Offset {
    Offset::try_from(time.0).unwrap_or(Offset::MAX) - boot
}
