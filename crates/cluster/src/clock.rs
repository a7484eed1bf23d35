//! The cluster's clock, as this node knows it.
//!
//! A node never stamps with its wall clock directly. It keeps an *offset* from its boot clock,
//! which cannot jump, and changes that offset only when a comparison with the other nodes allows.
//! So a jump of the wall clock reaches no version, deadline or watermark.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use asofkv_store::Timestamp;
use rustix::time::{ClockId, clock_gettime};

use crate::types::NodeId;

/// A node that is alone works off a jump at a tenth of the speed of time.
const SLEW_DIVISOR: u32 = 10;
/// A larger jump would take it weeks, and is far more likely a fault than a correction.
const LARGEST_SLEW: Duration = Duration::from_secs(86_400);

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

/// A node's wall clock. The round trip leaves its offset somewhere between two bounds.
#[derive(Clone, Copy)]
pub struct Reading {
    pub node: NodeId,
    pub earliest: Offset,
    pub latest: Offset,
}

/// One round of readings.
pub struct Comparison<'a> {
    pub own: Offset,
    /// Of the voters that answered, this node among them.
    pub readings: &'a [Reading],
    pub voters: usize,
    pub max_offset: Duration,
    /// Of a clock that would show the newest log time now. No sound clock is behind it.
    pub log: Offset,
    pub trusted: Option<Offset>,
    pub since_last_round: Duration,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    /// This node's wall clock is the cluster's.
    Sound,
    /// A majority agrees with the clock of one of these nodes, and not with this node's.
    Outvoted(Vec<NodeId>),
    /// There is no majority either way, or this node is alone and its clock has jumped.
    Unconfirmed,
}

impl Comparison<'_> {
    /// The offset to trust from now on, if any, and what to think of this node's wall clock.
    pub fn judge(&self) -> (Option<Offset>, Verdict) {
        if self.voters == 1 && self.readings.len() == 1 {
            let offset = self.alone();
            return (
                Some(offset),
                if offset == self.own { Verdict::Sound } else { Verdict::Unconfirmed },
            );
        }
        if self.has_majority(self.own, self.own) {
            return (Some(self.own), Verdict::Sound);
        }
        let sound = || self.readings.iter().filter(|r| self.has_majority(r.earliest, r.latest));
        match sound().map(|reading| reading.earliest).min() {
            Some(offset) => (Some(offset), Verdict::Outvoted(sound().map(|r| r.node).collect())),
            None => (self.trusted.or_else(|| self.safest()), Verdict::Unconfirmed),
        }
    }

    fn has_majority(&self, earliest: Offset, latest: Offset) -> bool {
        let agrees = |other: &&Reading| {
            let gap =
                earliest.saturating_sub(other.latest).max(other.earliest.saturating_sub(latest));
            gap <= nanos(self.max_offset)
        };
        self.readings.iter().filter(agrees).count() > self.voters / 2
    }

    /// Of a quorum's clocks that differ, the earliest that may be right: running late expires
    /// and collects nothing early.
    fn safest(&self) -> Option<Offset> {
        let floor = self.log.saturating_sub(nanos(self.max_offset));
        let possible = self.readings.iter().filter(|reading| reading.latest >= floor);
        let earliest = possible.map(|reading| reading.earliest).min().unwrap_or(self.log);
        (self.readings.len() > self.voters / 2).then_some(earliest)
    }

    fn alone(&self) -> Offset {
        let Some(trusted) = self.trusted else { return self.own.max(self.log) };
        let (jump, step) =
            (self.own.saturating_sub(trusted), nanos(self.since_last_round / SLEW_DIVISOR));
        match Duration::from_nanos(jump.unsigned_abs()) {
            size if size <= self.max_offset => self.own,
            size if size <= LARGEST_SLEW => trusted + jump.clamp(-step, step),
            _ => trusted,
        }
    }
}

fn nanos(duration: Duration) -> Offset {
    Offset::try_from(duration.as_nanos()).unwrap_or(Offset::MAX)
}

#[cfg(test)]
mod tests {
    use super::Verdict::*;
    use super::*;

    const SECOND: Offset = 1_000_000_000;
    const DECADE: Offset = 3650 * 86_400 * SECOND;

    /// The first of `clocks` is this node's. The true offset is 0, and log time a minute old.
    fn judge(
        voters: usize,
        clocks: &[Offset],
        trusted: Option<Offset>,
    ) -> (Option<Offset>, Verdict) {
        let readings =
            (0..).zip(clocks).map(|(node, &at)| Reading { node, earliest: at, latest: at });
        let (max_offset, since_last_round) = (Duration::from_millis(500), Duration::from_secs(1));
        let (own, readings, log) = (clocks[0], &readings.collect::<Vec<_>>(), -60 * SECOND);
        Comparison { own, readings, voters, max_offset, log, trusted, since_last_round }.judge()
    }

    #[test]
    fn the_majority_decides() {
        assert_eq!(judge(3, &[5, 0, DECADE], None), (Some(5), Sound));
        assert_eq!(judge(3, &[DECADE, DECADE], Some(0)), (Some(DECADE), Sound));
        for jump in [DECADE, -DECADE, SECOND] {
            assert_eq!(judge(3, &[jump, 7, 0], Some(3)), (Some(0), Outvoted(vec![1, 2])));
            assert_eq!(judge(5, &[jump, jump, 0, 0, 0], None), (Some(0), Outvoted(vec![2, 3, 4])));
        }
    }

    #[test]
    fn without_a_majority_no_jump_is_believed() {
        assert_eq!(judge(3, &[0], None), (None, Unconfirmed), "no quorum");
        for jump in [DECADE, -DECADE] {
            assert_eq!(judge(3, &[jump, 0], Some(3)), (Some(3), Unconfirmed));
            assert_eq!(judge(3, &[jump, 0], None), (Some(0), Unconfirmed));
            assert_eq!(judge(3, &[0, jump], None), (Some(0), Unconfirmed));
        }
    }

    #[test]
    fn a_node_that_is_alone_follows_small_steps_and_works_off_or_ignores_large_ones() {
        assert_eq!(judge(1, &[SECOND / 4], Some(0)), (Some(SECOND / 4), Sound));
        assert_eq!(judge(1, &[60 * SECOND], Some(0)), (Some(SECOND / 10), Unconfirmed));
        assert_eq!(judge(1, &[-60 * SECOND], Some(0)), (Some(-SECOND / 10), Unconfirmed));
        assert_eq!(judge(1, &[DECADE], Some(0)), (Some(0), Unconfirmed));
        assert_eq!(judge(1, &[-DECADE], None), (Some(-60 * SECOND), Unconfirmed), "from log time");
    }
}
