//! Plans garbage collection as passes over the timeline, and runs them one short step at a time.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use super::collected_keys::CollectedKeys;
use super::delete::{Deleter, IndexRange};
use crate::disk::{COLLECTED_KEY, Disk, IndexKind, IndexPosition, Table};
use crate::flush::Flusher;
use crate::memory::{Ram, Visibility};
use crate::model::{Result, Timestamp, Watermarks};

/// How many passes can be in progress. They take turns, so that a long one, such as the pass after
/// a hold of several months, does not delay the next.
const MAX_PASSES: usize = 4;

/// Owns the progress of garbage collection.
pub(crate) struct GarbageCollector {
    /// This lock is taken before the flusher's.
    schedule: Mutex<Schedule>,
    collected_keys: CollectedKeys,
}

struct Schedule {
    /// The target of the newest pass.
    target: Arc<Watermarks>,
    /// The unfinished passes, oldest first.
    passes: VecDeque<Pass>,
    /// The number of steps taken, which decides whose turn it is.
    steps: usize,
}

/// The work of deleting what ends between two sets of watermarks.
struct Pass {
    start: Arc<Watermarks>,
    target: Arc<Watermarks>,
    /// The ranges that are left, as a stack with the next one on top.
    ranges: Vec<IndexRange>,
}

impl GarbageCollector {
    /// Resumes from the watermarks that collection had `reached`. Every key that has been deleted
    /// entirely must have been dead by `dead_by`.
    pub fn new(reached: Watermarks, dead_by: Timestamp) -> Self {
        let schedule = Schedule { target: reached.into(), passes: VecDeque::new(), steps: 0 };
        Self { schedule: Mutex::new(schedule), collected_keys: CollectedKeys::dead_by(dead_by) }
    }

    pub fn collected_keys(&self) -> &CollectedKeys {
        &self.collected_keys
    }

    /// Takes one short step of one pass. Returns whether there is more to do.
    pub fn step(
        &self,
        ram: &Ram,
        disk: &Disk,
        flusher: &Flusher,
        visibility: &Visibility,
    ) -> Result<bool> {
        let mut schedule = self.schedule.lock();
        let flushed = flusher.lock();
        schedule.add_pass_to(flushed.gc_safe_point(visibility));
        if schedule.passes.is_empty() {
            return Ok(false);
        }
        let turn = schedule.steps % schedule.passes.len();
        let pass = &schedule.passes[turn];
        let mut batch = disk.batch(0)?;
        let deleter = Deleter { ram, disk, collected_keys: &self.collected_keys };
        let rest = match pass.ranges.last() {
            Some(range) => deleter.delete_some(&mut batch, range.clone(), &pass.target)?,
            None => None,
        };
        let ends_the_pass = rest.is_none() && pass.ranges.len() <= 1;
        if ends_the_pass && turn == 0 {
            // Only the oldest pass saves its progress, because a restart resumes from one point.
            let reached = schedule.passes.get(1).map_or(&schedule.target, |next| &next.start);
            batch.put(Table::State, COLLECTED_KEY, &reached.encode());
        }
        batch.commit_under(flushed.through)?;
        MutexGuard::unlock_fair(flushed);

        schedule.steps += 1;
        schedule.passes[turn].ranges.pop();
        schedule.passes[turn].ranges.extend(rest);
        if ends_the_pass {
            schedule.passes.remove(turn);
        }
        Ok(true)
    }
}

impl Schedule {
    /// Adds a pass from the last target to this one, if it is a new target and there is room.
    fn add_pass_to(&mut self, target: Arc<Watermarks>) {
        if self.passes.len() == MAX_PASSES || Arc::ptr_eq(&target, &self.target) {
            return;
        }
        let start = std::mem::replace(&mut self.target, target.clone());
        let moves = merge_overlapping(start.moves_to(&target));
        let ranges = IndexKind::ALL.into_iter().flat_map(|kind| {
            moves.iter().map(move |&(from, through)| IndexRange {
                kind,
                from: IndexPosition::first_after(from),
                through,
                next_deadline: None,
            })
        });
        self.passes.push_back(Pass { start, target, ranges: ranges.rev().collect() });
    }
}

/// Sorts intervals of time, and joins those that overlap or touch.
fn merge_overlapping(mut intervals: Vec<(Timestamp, Timestamp)>) -> Vec<(Timestamp, Timestamp)> {
    intervals.sort_unstable();
    intervals.dedup_by(|(from, to), (_, earlier_to)| {
        let overlaps = from <= earlier_to;
        if overlaps {
            *earlier_to = (*to).max(*earlier_to);
        }
        overlaps
    });
    intervals
}
