//! Sets the node's clock after each round of readings, and logs an error while the machine's clock
//! is wrong.

use std::time::{Duration, Instant};

use asofkv_replication::{NodeId, Replica};

use super::comparison::{Comparison, Verdict};
use super::{Clock, Offset, Reading, offset_of};

/// If all clocks jump at once, they can seem to disagree for one round, but not for two.
const ROUNDS_BEFORE_WARNING: u32 = 2;
const ROUNDS_BETWEEN_REMINDERS: u32 = 240;

/// Remembers for how many rounds the machine's clock has been wrong.
#[derive(Default)]
pub struct ClockGuard {
    last_round: Option<Instant>,
    rounds_off: u32,
}

impl ClockGuard {
    /// Sets `clock` from one round of readings. If this node has been outvoted repeatedly, returns
    /// the nodes whose clocks are right.
    pub fn check(
        &mut self,
        clock: &Clock,
        replica: &Replica,
        me: NodeId,
        readings: &[Reading],
        voters: usize,
    ) -> Option<Vec<NodeId>> {
        // Use the round's own reading, so that a jump since then cannot make the node disagree with
        // itself.
        let own = readings.iter().find(|reading| reading.node == me)?.earliest;
        let max_offset = replica.state().settings.max_offset;
        let last_round = self.last_round.replace(Instant::now());
        let comparison = Comparison {
            own,
            readings,
            voters,
            max_offset,
            log: offset_of(replica.progress().time, clock.boot()),
            trusted: clock.trusted(),
            since_last_round: last_round.map_or(Duration::ZERO, |at| at.elapsed()),
        };
        let (offset, verdict) = comparison.judge();
        clock.trust(offset?);

        let error = own.saturating_sub(offset?);
        self.note_error(
            Some(error).filter(|error| Duration::from_nanos(error.unsigned_abs()) > max_offset),
        );
        match verdict {
            Verdict::Outvoted(agreed) if self.rounds_off >= ROUNDS_BEFORE_WARNING => Some(agreed),
            _ => None,
        }
    }

    fn note_error(&mut self, error: Option<Offset>) {
        let before = self.rounds_off;
        self.rounds_off = error.map_or(0, |_| before.wrapping_add(1));
        match error {
            Some(error) if self.rounds_off % ROUNDS_BETWEEN_REMINDERS == ROUNDS_BEFORE_WARNING => {
                let (seconds, direction) = (
                    error.unsigned_abs() as f64 / 1e9,
                    if error > 0 { "ahead of" } else { "behind" },
                );
                tracing::error!(
                    "this machine's clock has jumped or drifted {seconds:.3} s {direction} the cluster's \
                     time, which is more than clock.max_offset; it is not used until it is set right"
                );
            }
            None if before >= ROUNDS_BEFORE_WARNING => {
                tracing::info!("this machine's clock is right again")
            }
            _ => {}
        }
    }
}
