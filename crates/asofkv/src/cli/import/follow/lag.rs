//! Measures how far a follower is behind its source, from samples of the source's offset.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

pub const SAMPLE_INTERVAL: Duration = Duration::from_millis(200);
const MAX_SAMPLES: usize = 10_000;

#[derive(Default)]
pub struct Lag {
    /// The samples that have not been reached yet, oldest first.
    waiting: VecDeque<(Instant, u64)>,
    /// Everything that the source had at this moment has been applied.
    pub complete_at: Option<Instant>,
    applied: u64,
    pub has_asked_for_snapshot: bool,
}

impl Lag {
    /// Records that the source had reached at most this offset at that moment.
    pub fn note_source(&mut self, at: Instant, offset: u64) {
        if self.waiting.len() == MAX_SAMPLES {
            self.waiting.pop_back();
        }
        self.waiting.push_back((at, offset));
    }

    pub fn note_applied(&mut self, offset: u64) {
        self.applied = offset;
        while let Some((at, _)) = self.waiting.pop_front_if(|(_, sampled)| *sampled <= offset) {
            self.complete_at = Some(at);
        }
    }

    pub fn is_known(&self) -> bool {
        self.complete_at.is_some() || !self.waiting.is_empty()
    }

    /// Returns the lag in time and in bytes, once there has been a sample. If a sample is overdue, the
    /// source may have gone on unseen, so the time grows.
    pub fn behind(&self) -> Option<(Duration, u64)> {
        let unseen = self.complete_at.map(|at| at.elapsed().saturating_sub(SAMPLE_INTERVAL));
        let time = self.waiting.front().map(|(at, _)| at.elapsed()).or(unseen)?;
        let bytes = self.waiting.back().map(|(_, offset)| offset.saturating_sub(self.applied));
        Some((time, bytes.unwrap_or(0)))
    }
}
