//! The cluster's clock, as this node knows it.
//!
//! A node never takes timestamps directly from its wall clock. It keeps an *offset* from its boot
//! clock, which cannot jump, and changes that offset only when a comparison with the other nodes
//! allows it. A jump of the wall clock therefore affects no version, deadline or watermark.

mod comparison;
mod guard;

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::SystemTime;

use asofkv_store::Timestamp;
use rustix::time::{ClockId, clock_gettime};

pub use self::comparison::Reading;
pub use self::guard::ClockGuard;

/// Nanoseconds that a wall clock is ahead of this machine's boot clock.
pub type Offset = i64;

const UNSET: Offset = Offset::MIN;

/// The cluster's time, kept as a trusted offset from the boot clock.
pub struct Clock(AtomicI64);

impl Default for Clock {
    fn default() -> Self {
        Self(AtomicI64::new(UNSET))
    }
}

impl Clock {
    /// Returns the trusted offset, or `None` until this node has compared clocks with a quorum.
    pub fn trusted(&self) -> Option<Offset> {
        Some(self.0.load(Relaxed)).filter(|&offset| offset != UNSET)
    }

    pub fn trust(&self, offset: Offset) {
        self.0.store(offset, Relaxed);
    }

    /// Returns the cluster's time. Until an offset is trusted it returns the wall clock, but no
    /// write gets a timestamp before then.
    pub fn now(&self) -> Timestamp {
        let at = |offset| Timestamp(boot().saturating_add(offset).max(0).cast_unsigned());
        self.trusted().map_or_else(wall, at)
    }
}

/// Reads this machine's wall clock.
pub fn wall() -> Timestamp {
    Timestamp::ZERO.plus(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

/// Returns the nanoseconds since the machine started, including any time that it was suspended.
pub fn boot() -> i64 {
    #[cfg(target_os = "linux")]
    let now = clock_gettime(ClockId::Boottime);
    #[cfg(not(target_os = "linux"))]
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec * 1_000_000_000 + now.tv_nsec
}

/// The offset of a clock that showed `time` when the boot clock showed `boot`.
pub fn offset_of(time: Timestamp, boot: i64) -> Offset {
    Offset::try_from(time.0).unwrap_or(Offset::MAX) - boot
}
