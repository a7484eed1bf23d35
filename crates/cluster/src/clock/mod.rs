//! The cluster's clock, as this node knows it.
//!
//! A node never stamps with its wall clock directly. It keeps an *offset* from its boot clock,
//! which cannot jump, and changes that offset only when a comparison with the other nodes allows.
//! So a jump of the wall clock reaches no version, deadline or watermark.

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

pub struct Clock(AtomicI64);

impl Default for Clock {
    fn default() -> Self {
        Self(AtomicI64::new(UNSET))
    }
}

impl Clock {
    /// `None` until this node has compared clocks with a quorum.
    pub fn trusted(&self) -> Option<Offset> {
        Some(self.0.load(Relaxed)).filter(|&offset| offset != UNSET)
    }

    pub fn trust(&self, offset: Offset) {
        self.0.store(offset, Relaxed);
    }

    /// The wall clock stands in until an offset is trusted. Nothing is stamped before then.
    pub fn now(&self) -> Timestamp {
        let at = |offset| Timestamp(boot().saturating_add(offset).max(0).cast_unsigned());
        self.trusted().map_or_else(wall, at)
    }
}

pub fn wall() -> Timestamp {
    Timestamp::ZERO.plus(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}

/// Nanoseconds since the machine started, asleep or awake.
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
