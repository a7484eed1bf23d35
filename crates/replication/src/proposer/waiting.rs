//! Lets a job wait for cold keys while the proposer evaluates others.
//!
//! When a request misses a key, the keys of all the queued requests are loaded with it, so that
//! their reads overlap. The request is evaluated again afterwards.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::{Duration, Instant};

use asofkv_commands::Request;
use asofkv_store::{OwnedKey, View};
use tokio::sync::Notify;

use super::jobs::Job;
use crate::apply::Replica;

/// How many of a job's keys are looked at in advance.
const PREFETCHED_KEYS: usize = 1024;
/// How often one request may have keys loaded. It may use keys that it does not name, or more than
/// fit in memory together.
const MAX_LOADS: u32 = 8;
/// How long a job may keep other clients of its session waiting before it is deferred. Most loads
/// take less, and deferring costs a round trip through the log.
pub const PATIENCE: Duration = Duration::from_millis(1);
/// How long an entry is held back for keys that are being prefetched. Without that, their requests
/// would need an entry of their own, whose fixed cost is that of dozens of loads.
pub const PREFETCH_WAIT: Duration = Duration::from_millis(2);

/// What a job is waiting for, if anything.
#[derive(Default)]
pub struct Waiting {
    /// This is set once the job's keys have been loaded.
    load: Option<Arc<AtomicBool>>,
    /// The job waits for the background write, until that has left this round.
    pub background_round: Option<u64>,
    is_prefetched: bool,
    /// How many loads the job's next request has waited for.
    loads: u32,
    /// When the job was first seen to keep another waiting.
    pub in_the_way_since: Option<Instant>,
}

impl Waiting {
    /// Each deferral counts as a load. Otherwise a request that is deferred during every load would
    /// never reach the limit.
    pub fn after_deferrals(deferrals: u32) -> Self {
        Self { loads: deferrals, ..Self::default() }
    }

    pub fn is_loading(&self) -> bool {
        self.load.as_ref().is_some_and(|is_done| !is_done.load(Acquire))
    }

    pub fn may_load_again(&self) -> bool {
        self.loads < MAX_LOADS
    }

    /// Notes that the job has moved on to its next request.
    pub fn note_progress(&mut self) {
        (self.loads, self.in_the_way_since) = (0, None);
    }
}

/// Starts the loads of one leader epoch.
pub struct Prefetcher {
    pub replica: Arc<Replica>,
    /// Is notified when a load ends.
    pub wakeup: Arc<Notify>,
}

impl Prefetcher {
    /// Loads a key that a job's next request has missed, and the job's other keys.
    pub fn load_missed(&self, job: &mut Job, missed: OwnedKey, view: &View<'_>) {
        job.waiting.loads += 1;
        let keys = cold_keys(job, view);
        (job.waiting.load, job.waiting.is_prefetched) =
            (Some(self.start(keys, Some(missed))), true);
    }

    /// Loads the keys of the jobs that have not been looked at yet. The view must not block.
    /// Returns whether there were any to load.
    pub fn prefetch<'j>(&self, jobs: impl Iterator<Item = &'j mut Job>, view: &View<'_>) -> bool {
        let (mut keys, mut waiting) = (Vec::new(), Vec::new());
        for job in jobs.filter(|job| !job.waiting.is_prefetched) {
            job.waiting.is_prefetched = true;
            let own = cold_keys(job, view);
            waiting.extend((!own.is_empty()).then_some(job));
            keys.extend(own);
        }
        let is_needed = !keys.is_empty();
        if is_needed {
            let load = self.start(keys, None);
            waiting.into_iter().for_each(|job| job.waiting.load = Some(load.clone()));
        }
        is_needed
    }

    fn start(&self, keys: Vec<OwnedKey>, missed: Option<OwnedKey>) -> Arc<AtomicBool> {
        let (is_done, wakeup) = (Arc::new(AtomicBool::new(false)), self.wakeup.clone());
        let load = is_done.clone();
        self.replica.start_loading(keys, missed, move || {
            is_done.store(true, Release);
            wakeup.notify_one();
        });
        load
    }
}

fn cold_keys(job: &Job, view: &View<'_>) -> Vec<OwnedKey> {
    let keys = job.remaining().iter().flatten().flat_map(Request::present_keys);
    keys.take(PREFETCHED_KEYS)
        .filter(|&key| view.last_write(key).is_err())
        .map(Into::into)
        .collect()
}
