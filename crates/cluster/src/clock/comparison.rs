//! Decides which clock offset to trust, given one reading of every voter's clock.

use std::time::Duration;

use asofkv_replication::NodeId;

use super::Offset;

/// A jump that cannot be followed at once is slewed, by a tenth of the time that passes.
const SLEW_DIVISOR: u32 = 10;
/// Larger jumps are ignored. Slewing one would take weeks, and it is far more likely to be a fault
/// than a correction.
const LARGEST_SLEW: Duration = Duration::from_secs(86_400);

/// A reading of one node's wall clock. Because of the round trip, its offset is known only to lie
/// between two bounds.
#[derive(Clone, Copy)]
pub struct Reading {
    pub node: NodeId,
    pub earliest: Offset,
    pub latest: Offset,
    /// The offset that the node itself trusts, if it has one.
    pub trusted: Option<Offset>,
}

/// One round of readings.
pub struct Comparison<'a> {
    /// The offset of this node's wall clock.
    pub own: Offset,
    /// The readings of the voters that answered, including this node.
    pub readings: &'a [Reading],
    pub voters: usize,
    pub max_offset: Duration,
    /// The offset of a clock that would show the newest log time now. No correct clock is behind
    /// it.
    pub log: Offset,
    pub trusted: Option<Offset>,
    pub since_last_round: Duration,
}

/// What the other clocks say about this node's wall clock.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    /// A majority agrees with this node's clock.
    Confirmed,
    /// A majority agrees with the clock of one of these nodes, and not with this node's.
    Outvoted(Vec<NodeId>),
    /// There is no majority either way, or nobody to ask.
    Unconfirmed,
}

impl Comparison<'_> {
    /// Returns the offset to trust from now on, if any, and the verdict on this node's wall clock.
    pub fn judge(&self) -> (Option<Offset>, Verdict) {
        let agreed = || self.readings.iter().filter(|r| self.has_majority(r.earliest, r.latest));
        let (offset, verdict) = if self.voters == 1 && self.readings.len() == 1 {
            (
                Some(self.trusted.map_or(self.own, |from| self.approach(from, self.own))),
                Verdict::Unconfirmed,
            )
        } else if self.has_majority(self.own, self.own) {
            (Some(self.own), Verdict::Confirmed)
        } else if let Some(offset) = agreed().map(|reading| reading.earliest).min() {
            (Some(offset), Verdict::Outvoted(agreed().map(|reading| reading.node).collect()))
        } else {
            (self.trusted.or_else(|| self.safest()), Verdict::Unconfirmed)
        };
        (offset.map(|offset| self.not_behind_the_log(offset)), verdict)
    }

    fn has_majority(&self, earliest: Offset, latest: Offset) -> bool {
        let agrees = |other: &&Reading| {
            let gap =
                earliest.saturating_sub(other.latest).max(other.earliest.saturating_sub(latest));
            gap <= nanos(self.max_offset)
        };
        self.readings.iter().filter(agrees).count() > self.voters / 2
    }

    /// Chooses an offset for a node that has just started, when a quorum answers but disagrees. It
    /// takes one that another node already trusts, or else the earliest clock, because a clock that
    /// is behind never expires or collects anything early.
    fn safest(&self) -> Option<Offset> {
        let established = self.readings.iter().filter_map(|reading| reading.trusted).min();
        let earliest = self.readings.iter().map(|reading| reading.earliest).min();
        established.or(earliest).filter(|_| self.readings.len() > self.voters / 2)
    }

    /// Keeps the offset from falling behind log time. Log time cannot go back, so it would stand
    /// still until such a clock had caught up.
    fn not_behind_the_log(&self, wanted: Offset) -> Offset {
        let is_behind = |offset: Offset| offset.saturating_add(nanos(self.max_offset)) < self.log;
        match self.trusted.filter(|&trusted| !is_behind(trusted)) {
            _ if !is_behind(wanted) => wanted,
            Some(trusted) => self.approach(trusted, wanted),
            None => self.log,
        }
    }

    /// Moves from one offset towards another, as far as one round allows.
    fn approach(&self, from: Offset, to: Offset) -> Offset {
        let (jump, step) = (to.saturating_sub(from), nanos(self.since_last_round / SLEW_DIVISOR));
        match Duration::from_nanos(jump.unsigned_abs()) {
            size if size <= self.max_offset => to,
            size if size <= LARGEST_SLEW => from + jump.clamp(-step, step),
            _ => from,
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
        let readings = (0..).zip(clocks).map(|(node, &at)| Reading {
            node,
            earliest: at,
            latest: at,
            trusted: None,
        });
        let (max_offset, since_last_round) = (Duration::from_millis(500), Duration::from_secs(1));
        let (own, readings, log) = (clocks[0], &readings.collect::<Vec<_>>(), -60 * SECOND);
        Comparison { own, readings, voters, max_offset, log, trusted, since_last_round }.judge()
    }

    #[test]
    fn the_majority_decides() {
        assert_eq!(judge(3, &[5, 0, DECADE], None), (Some(5), Confirmed));
        assert_eq!(judge(3, &[DECADE, DECADE], Some(0)), (Some(DECADE), Confirmed));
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
        }
        for clocks in [[DECADE, 0], [0, DECADE]] {
            assert_eq!(judge(3, &clocks, None), (Some(0), Unconfirmed));
        }
        for clocks in [[-DECADE, 0], [-90 * SECOND, DECADE]] {
            assert_eq!(judge(3, &clocks, None), (Some(-60 * SECOND), Unconfirmed), "from log time");
        }
    }

    #[test]
    fn time_runs_on_when_every_clock_is_set_back() {
        const HOUR: Offset = 3600 * SECOND;
        assert_eq!(judge(3, &[-HOUR; 3], Some(0)), (Some(-SECOND / 10), Confirmed));
        assert_eq!(judge(3, &[-DECADE; 3], Some(0)), (Some(0), Confirmed));
        assert_eq!(judge(3, &[-HOUR; 3], Some(-HOUR)), (Some(-60 * SECOND), Confirmed));
    }

    #[test]
    fn a_node_that_is_alone_follows_small_steps_and_works_off_or_ignores_large_ones() {
        assert_eq!(judge(1, &[SECOND / 4], Some(0)), (Some(SECOND / 4), Unconfirmed));
        assert_eq!(judge(1, &[60 * SECOND], Some(0)), (Some(SECOND / 10), Unconfirmed));
        assert_eq!(judge(1, &[-60 * SECOND], Some(0)), (Some(-SECOND / 10), Unconfirmed));
        assert_eq!(judge(1, &[DECADE], Some(0)), (Some(0), Unconfirmed));
        assert_eq!(judge(1, &[-DECADE], None), (Some(-60 * SECOND), Unconfirmed), "from log time");
    }
}
