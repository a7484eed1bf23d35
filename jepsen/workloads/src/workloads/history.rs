//! The history workload: reads of the past, while old versions are archived and garbage collected.
//!
//! Every key has a twin that is written in the same transactions. One of the two is retained
//! forever. It shows what a read of the other must return, unless that read fails as compacted.

use std::time::Duration;

use parking_lot::Mutex;
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::versioned::{self, Answer, Call, Write};
use super::{UniqueIds, Workload};
use crate::client::{Connection, Protocol};
use crate::history::Failure;

pub const KEPT: &str = "history:kept:";
pub const BRIEF: &str = "history:brief:";
pub const BRIEF_RETENTION: Duration = Duration::from_secs(6);

const KEYS: u64 = 24;

pub struct History {
    ids: UniqueIds,
    /// The log times that clients have observed. Many are the timestamps of versions.
    times: Mutex<Vec<u64>>,
}

impl History {
    pub fn starting_at(start: u64) -> Self {
        Self { ids: UniqueIds::default(), times: Mutex::new(vec![start]) }
    }

    /// Chooses a time to read at. It favors times that other reads use, times at or just before a
    /// version's timestamp, and times near the watermark.
    fn time_to_read(&self, rng: &mut StdRng) -> u64 {
        let times = self.times.lock();
        let latest = times[times.len() - 1];
        let recent = &times[times.len().saturating_sub(20)..];
        match rng.random_range(0..4) {
            0 => latest - rng.random_range(0..BRIEF_RETENTION.as_nanos() as u64 * 3 / 2),
            1 => latest - BRIEF_RETENTION.as_nanos() as u64,
            2 => recent.choose(rng).unwrap_or(&latest) - rng.random_range(0..=1),
            _ => times.choose(rng).unwrap_or(&latest) - rng.random_range(0..=1),
        }
        .max(times[0])
    }
}

/// Chooses a pair of twin keys. The choice is skewed, so that some keys stay unchanged for longer
/// than the retention.
fn twins(rng: &mut StdRng) -> Vec<String> {
    let key = (rng.random::<f64>().powi(3) * KEYS as f64) as u64;
    [KEPT, BRIEF].map(|prefix| format!("{prefix}{key}")).to_vec()
}

impl Workload for History {
    type Call = Call;
    type Answer = Answer;
    type Memory = ();

    const PROTOCOLS: &[Protocol] = Protocol::ALL;

    fn choose(&self, (): &(), rng: &mut StdRng) -> Call {
        let keys = twins(rng);
        match rng.random_range(0..10) {
            0 => Call::Now,
            1 => Call::Newest { key: keys[0].clone() },
            2..=4 => Call::Write(Write {
                value: self.ids.take().to_string(),
                ttl_ms: rng.random_bool(0.1).then(|| rng.random_range(50..2000)),
                deletes: Some(twins(rng))
                    .filter(|others| *others != keys && rng.random_bool(0.1))
                    .unwrap_or_default(),
                keys,
            }),
            _ => {
                let prefix = if rng.random_bool(0.3) { KEPT } else { BRIEF };
                let key = format!("{prefix}{}", rng.random_range(0..KEYS));
                Call::ReadAt { key, at: self.time_to_read(rng) }
            }
        }
    }

    fn has_http_route(call: &Call) -> bool {
        versioned::has_http_route(call)
    }

    async fn perform(
        &self,
        call: &Call,
        connection: &mut Connection,
        (): &mut (),
    ) -> Result<Answer, Failure> {
        let answer = versioned::perform(call, connection).await?;
        if let Answer::Time(time) = answer {
            self.times.lock().extend(time);
        }
        Ok(answer)
    }

    fn closing_calls(&self, through: u64) -> Vec<Call> {
        let keys = || (0..KEYS).map(|key| format!("{KEPT}{key}"));
        let histories = keys().map(|key| Call::History { key, through });
        let times = self.times.lock();
        let old_reads = times.iter().step_by(times.len() / 200 + 1).zip(keys().cycle());
        histories.chain(old_reads.map(|(&at, key)| Call::ReadAt { key, at })).collect()
    }
}
