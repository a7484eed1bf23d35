//! Log time, and the deadlines of keys that have a TTL.

use std::num::NonZeroU64;
use std::time::Duration;

const NANOS_PER_MILLI: u64 = 1_000_000;

/// An instant of log time, in Unix nanoseconds. Arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// An instant before every version.
    pub const ZERO: Self = Self(0);
    /// An instant after every version.
    pub const NEVER: Self = Self(u64::MAX);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }

    pub fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(nanos(duration)))
    }

    pub fn minus(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(nanos(duration)))
    }

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    pub fn unix_ms(self) -> i64 {
        (self.0 / NANOS_PER_MILLI) as i64
    }
}

fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

/// The first instant at which a version is no longer alive, in whole Unix milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Deadline(NonZeroU64);

impl Deadline {
    /// Returns `None` unless the time is after the start of 1970.
    pub fn from_unix_ms(ms: i64) -> Option<Self> {
        u64::try_from(ms).ok().and_then(NonZeroU64::new).map(Self)
    }

    pub fn unix_ms(self) -> i64 {
        self.0.get() as i64
    }

    /// Converts to log time. A deadline beyond the range of timestamps is never reached.
    pub fn timestamp(self) -> Timestamp {
        Timestamp(self.0.get().saturating_mul(NANOS_PER_MILLI))
    }
}
