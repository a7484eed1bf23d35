//! The background load, which keeps batching, write-behind and compaction busy during the faults.
//!
//! One writer for each node sends pipelines on a shared schedule. A write that is not acknowledged
//! goes back on the schedule, so the writers on the other nodes take over from one that is down,
//! and all of them catch up after an outage. The measured rate is the mean over the whole run,
//! including the time in which the cluster could accept nothing.

mod keys;
mod rocksdb_events;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use asofkv_workloads::client::{Address, Resp};
use asofkv_workloads::history::Failure;
use asofkv_workloads::verdict::{Anomaly, Verdict};
use futures_util::future::{join_all, try_join_all};
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::{sleep, sleep_until, timeout};

use self::keys::{KEYS, Keys, PREFIX};
use self::rocksdb_events::{Event, EventKind, Observer};
use crate::cluster::Cluster;
use crate::faults::FaultRecord;

/// The schedule runs this much faster than the required rate, so that the mean stays above that
/// rate with some writes in flight.
const HEADROOM: f64 = 1.1;
/// While the writers catch up, they send at most this many times the required rate.
const CATCH_UP_FACTOR: f64 = 5.0;
/// The mean time between two pipelines, of all the writers together.
const PIPELINE_INTERVAL: Duration = Duration::from_millis(20);
const LONGEST_PIPELINE: u64 = KEYS / 2;
const PIPELINE_TIMEOUT: Duration = Duration::from_secs(3);
/// After a pipeline of which nothing was acknowledged, the next one is no longer than this.
const RETRY_PIPELINE: u64 = 50;
/// The load's versions live long enough to be written behind, and are then garbage to compact.
const RETENTION: &str = "2s";
/// A store counts as busy when a fault strikes if it finished some work this shortly before. A
/// fault that kills every node leaves none to finish any during it.
const JUST_BEFORE: Duration = Duration::from_secs(1);
/// At least one fault in this many must strike at the full rate. Many cannot, because they strike
/// while another fault of their episode has stopped the writes.
const FAULTS_PER_LOADED_FAULT: usize = 4;

pub struct Load {
    progress: Arc<Progress>,
    writers: Vec<JoinHandle<Keys>>,
    observer: Observer,
}

struct Progress {
    /// The required number of acknowledged writes a second.
    rate: f64,
    began: Instant,
    /// The writes that are acknowledged or in flight.
    claimed: AtomicU64,
    /// When each pipeline was answered, and how many of its writes were acknowledged.
    acknowledged: Mutex<Vec<(Instant, u64)>>,
    is_over: AtomicBool,
}

/// What the load did during a run.
pub struct Outcome {
    rate: f64,
    span: Range<Instant>,
    acknowledged: Vec<(Instant, u64)>,
    problems: Vec<String>,
    log_entries: Option<u64>,
    events: Vec<Event>,
}

impl Load {
    pub async fn start(cluster: &Cluster, rate: u32) -> anyhow::Result<Self> {
        let retention = format!("CONFIG SET temporal.retention.prefix:{PREFIX} {RETENTION}");
        let configured = Resp::to(&cluster.nodes[0].address).call::<()>(&retention).await;
        configured.map_err(|failure| anyhow!("{retention}: {}", failure.cause()))?;

        let (claimed, acknowledged, is_over) = Default::default();
        let (rate, began, count) = (rate.into(), Instant::now(), cluster.nodes.len() as u32);
        let progress = Arc::new(Progress { rate, began, claimed, acknowledged, is_over });
        let writers = cluster.addresses().into_iter().map(|(name, address)| {
            tokio::spawn(write(Keys::of(&name), address, count, progress.clone()))
        });
        let observer = Observer::start(cluster.nodes.iter().map(|n| n.volume.data()).collect());
        Ok(Self { writers: writers.collect(), progress, observer })
    }

    /// Waits until the mean rate is back at the required one, or for at most `limit`.
    pub async fn catch_up(&self, limit: Duration) {
        let (Progress { rate, began, acknowledged, .. }, asked) = (&*self.progress, Instant::now());
        let margin = 5 * PIPELINE_INTERVAL;
        let is_behind = || {
            (total(&acknowledged.lock()) as f64) < rate * (began.elapsed() + margin).as_secs_f64()
        };
        while is_behind() && asked.elapsed() < limit {
            sleep(PIPELINE_INTERVAL).await;
        }
    }

    pub async fn finish(self, cluster: &Cluster) -> anyhow::Result<Outcome> {
        let Progress { rate, began, acknowledged, is_over, .. } = &*self.progress;
        let (span, acknowledged) = (*began..Instant::now(), acknowledged.lock().clone());
        is_over.store(true, Relaxed);
        let keys = try_join_all(self.writers).await?;
        let indexes = cluster.nodes.iter().map(|node| node.info_number("raft_applied_index"));
        Ok(Outcome {
            rate: *rate,
            span,
            acknowledged,
            problems: keys.into_iter().flat_map(|keys| keys.problems).collect(),
            log_entries: join_all(indexes).await.into_iter().flatten().max(),
            events: self.observer.finish().await?,
        })
    }
}

impl Progress {
    /// Takes up to `most` of the writes that are due.
    fn claim(&self, most: u64) -> u64 {
        let due = (self.rate * HEADROOM * self.began.elapsed().as_secs_f64()) as u64;
        let share = |claimed| due.saturating_sub(claimed).min(most);
        let add = |claimed| Some(claimed + share(claimed));
        self.claimed.fetch_update(Relaxed, Relaxed, add).map_or(0, share)
    }
}

async fn write(mut keys: Keys, address: Address, writers: u32, progress: Arc<Progress>) -> Keys {
    let (mut resp, mut most) = (Resp::to(&address), LONGEST_PIPELINE);
    while !progress.is_over.load(Relaxed) {
        let (began, count) = (tokio::time::Instant::now(), progress.claim(most));
        if count > 0 {
            let (numbers, commands) = keys.next_writes(count);
            let timed_out = |_| vec![Err(Failure::Unknown(String::new())); commands.len()];
            let replies = timeout(PIPELINE_TIMEOUT, resp.each(&commands)).await;
            let replies = numbers.zip(replies.unwrap_or_else(timed_out));
            let acknowledged = replies.map(|(n, reply)| u64::from(keys.note(n, reply))).sum();
            progress.claimed.fetch_sub(count - acknowledged, Relaxed);
            progress.acknowledged.lock().push((Instant::now(), acknowledged));
            most = if acknowledged == 0 { RETRY_PIPELINE } else { LONGEST_PIPELINE };
        }
        let at_the_fastest =
            Duration::from_secs_f64(count as f64 / progress.rate / CATCH_UP_FACTOR);
        // The random factor keeps the writers from falling into step.
        let usual = PIPELINE_INTERVAL.mul_f64(rand::random_range(0.5..1.5));
        sleep_until(began + usual.max(at_the_fastest) * writers).await;
    }
    keys
}

fn total(acknowledged: &[(Instant, u64)]) -> u64 {
    acknowledged.iter().map(|(_, count)| count).sum()
}

impl Outcome {
    pub fn writes(&self) -> u64 {
        total(&self.acknowledged)
    }

    /// The verdict on the load's replies and on its rate.
    pub fn verdict(&self, faults: &[FaultRecord]) -> Verdict {
        let mean = self.writes() as f64 / (self.span.end - self.span.start).as_secs_f64();
        let under_faults = self.acknowledged.iter().filter(|(time, _)| is_in_fault(*time, faults));
        let under_faults = under_faults.map(|(_, count)| count).sum::<u64>() as f64;
        let under_load = faults.iter().filter(|fault| self.is_loaded_at(fault.span.start)).count();
        let remark = format!(
            "{} writes were acknowledged: {mean:.0} a second over the whole run, and {:.0} a \
             second while faults were active; {under_load} of {} faults struck at the full rate",
            self.writes(),
            under_faults / time_in_faults(faults).as_secs_f64().max(f64::EPSILON),
            faults.len(),
        );
        let shortfall = if mean < self.rate {
            Some(format!("fewer than {} writes a second; {remark}", self.rate))
        } else if under_load * FAULTS_PER_LOADED_FAULT < faults.len() {
            Some(format!("too few faults struck at {} writes a second; {remark}", self.rate))
        } else {
            None
        };
        let anomalies = self.problems.iter().cloned().map(Anomaly::of_the_cluster).collect();
        Verdict::of(anomalies, remark).unless(shortfall)
    }

    /// Whether the writes that were acknowledged just before this time reach the rate.
    fn is_loaded_at(&self, time: Instant) -> bool {
        let recent =
            self.acknowledged.iter().filter(|(at, _)| *at <= time && time < *at + JUST_BEFORE);
        recent.map(|(_, count)| count).sum::<u64>() as f64 >= self.rate * JUST_BEFORE.as_secs_f64()
    }

    /// The verdict on whether the load had its purpose. More writes than log entries prove that
    /// entries were batches. Only write-behind fills a store's memtables, so a flush proves that.
    pub fn activity(&self, faults: &[FaultRecord]) -> Verdict {
        let Some(entries) = self.log_entries else {
            return Verdict::Unknown("no node told its log index".to_owned());
        };
        let [flushes, compactions] = [EventKind::Flush, EventKind::Compaction].map(|kind| {
            let events = self.events.iter().filter(|event| event.kind == kind);
            (events.clone().count(), events.filter(|event| meets_a_fault(event, faults)).count())
        });
        let batch = self.writes() as f64 / entries as f64;
        let remark = format!(
            "{batch:.1} writes for each log entry; the stores flushed {} times and compacted {} \
             times, {} and {} of those during a fault or just before one",
            flushes.0, compactions.0, flushes.1, compactions.1
        );
        let was_idle = batch <= 1.0 || flushes.1 == 0 || compactions.1 == 0;
        Verdict::Valid(remark.clone()).unless(was_idle.then_some(remark))
    }
}

fn is_in_fault(time: Instant, faults: &[FaultRecord]) -> bool {
    faults.iter().any(|fault| fault.span.contains(&time))
}

fn meets_a_fault(event: &Event, faults: &[FaultRecord]) -> bool {
    faults.iter().any(|FaultRecord { span, .. }| {
        span.start <= event.seen + JUST_BEFORE && event.seen < span.end
    })
}

/// Returns for how long at least one fault was active.
fn time_in_faults(faults: &[FaultRecord]) -> Duration {
    let mut spans: Vec<_> = faults.iter().map(|fault| fault.span.clone()).collect();
    spans.sort_by_key(|span| span.start);
    let (mut total, mut covered_until) = (Duration::ZERO, None);
    for Range { start, end } in spans {
        total += end.saturating_duration_since(covered_until.map_or(start, |at| start.max(at)));
        covered_until = covered_until.max(Some(end));
    }
    total
}

#[cfg(test)]
mod tests {
    use asofkv_workloads::verdict::Grade;

    use super::*;
    use crate::faults::Kind;

    /// A run of ten seconds, with overlapping faults from the second 2 to the second 6.
    fn run() -> (Outcome, Vec<FaultRecord>) {
        let began = Instant::now();
        let at = |seconds| began + Duration::from_secs(seconds);
        let faults = [(2, 5), (3, 4), (4, 6)].map(|(from, to)| FaultRecord {
            kind: Kind::Kill,
            span: at(from)..at(to),
            what: String::new(),
            evidence: None,
        });
        let events =
            [EventKind::Flush, EventKind::Compaction].map(|kind| Event { kind, seen: at(3) });
        let outcome = Outcome {
            rate: 100.0,
            span: at(0)..at(10),
            acknowledged: vec![(at(1), 200), (at(3), 200), (at(8), 600)],
            problems: Vec::new(),
            log_entries: Some(250),
            events: events.into(),
        };
        (outcome, faults.into())
    }

    #[test]
    fn the_rate_counts_the_outages_too() {
        let (mut outcome, faults) = run();
        let verdict = outcome.verdict(&faults);
        assert_eq!(verdict.grade(), Grade::Valid);
        assert!(
            verdict.remark().contains("100 a second over the whole run, and 50 a"),
            "{verdict}"
        );
        outcome.acknowledged[2].1 -= 1;
        assert_eq!(outcome.verdict(&faults).grade(), Grade::Unknown);
        outcome.problems.push("a write is lost".to_owned());
        assert_eq!(outcome.verdict(&faults).grade(), Grade::Invalid);
    }

    #[test]
    fn a_load_that_catches_up_only_after_the_faults_does_not_pass() {
        let (mut outcome, faults) = run();
        assert!(
            outcome.verdict(&faults).remark().ends_with("1 of 3 faults struck at the full rate")
        );
        outcome.acknowledged[1].0 = outcome.span.end;
        assert_eq!(outcome.verdict(&faults).grade(), Grade::Unknown);
    }

    #[test]
    fn a_run_without_batches_or_without_compaction_under_faults_does_not_pass() {
        let (mut outcome, faults) = run();
        assert_eq!(outcome.activity(&faults).grade(), Grade::Valid);
        assert_eq!(
            Outcome { log_entries: Some(1000), ..run().0 }.activity(&faults).grade(),
            Grade::Unknown
        );
        outcome.events[1].seen = outcome.span.start;
        assert_eq!(outcome.activity(&faults).grade(), Grade::Unknown);
    }
}
