//! The counts behind `INFO commandstats`, `INFO errorstats` and `LATENCY HISTOGRAM`.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use asofkv_commands::{Args, Refusal, Reply, table};
use parking_lot::Mutex;

/// A script can make up error codes, so only this many are told apart.
const MAX_ERROR_CODES: usize = 128;
const MAX_CODE_BYTES: usize = 32;
const BUCKETS: usize = 28;

pub struct CommandStats {
    by_name: HashMap<&'static str, Counters>,
    errors: Mutex<BTreeMap<String, u64>>,
}

#[derive(Default)]
struct Counters {
    /// Bucket `n` counts the calls that took up to 2ⁿ microseconds, and more than half as long.
    calls: [AtomicU64; BUCKETS],
    nanos: AtomicU64,
    rejected: AtomicU64,
    failed: AtomicU64,
}

impl Default for CommandStats {
    fn default() -> Self {
        let by_name = table::all().map(|spec| (spec.name, Counters::default())).collect();
        Self { by_name, errors: Mutex::default() }
    }
}

impl CommandStats {
    /// Records calls that took `duration` together.
    pub fn note_calls(&self, name: &'static str, count: usize, duration: Duration) {
        let Some(counters) = self.by_name.get(name) else { return };
        let nanos = duration.as_nanos() as u64;
        let bucket = (nanos / count as u64).div_ceil(1000).next_power_of_two().ilog2() as usize;
        counters.calls[bucket.min(BUCKETS - 1)].fetch_add(count as u64, Relaxed);
        counters.nanos.fetch_add(nanos, Relaxed);
    }

    /// Records that a command has run, and failed.
    pub fn note_failure(&self, name: &str, refusal: &Refusal) {
        self.by_name.get(name).into_iter().for_each(|it| _ = it.failed.fetch_add(1, Relaxed));
        self.note_error(refusal);
    }

    /// Records that a command was refused before it ran. An unknown command has no name.
    pub fn note_rejection(&self, name: Option<&str>, refusal: &Refusal) {
        let counters = name.and_then(|name| self.by_name.get(name));
        counters.into_iter().for_each(|it| _ = it.rejected.fetch_add(1, Relaxed));
        self.note_error(refusal);
    }

    fn note_error(&self, refusal: &Refusal) {
        let (mut errors, code) = (self.errors.lock(), refusal.code());
        let is_plain = (1..=MAX_CODE_BYTES).contains(&code.len())
            && code.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        let has_room = errors.len() < MAX_ERROR_CODES || errors.contains_key(code);
        *errors.entry(if is_plain && has_room { code } else { "ERR" }.to_owned()).or_default() += 1;
    }

    pub fn reset(&self) {
        for Counters { calls, nanos, rejected, failed } in self.by_name.values() {
            calls.iter().chain([nanos, rejected, failed]).for_each(|count| count.store(0, Relaxed));
        }
        self.errors.lock().clear();
    }

    fn in_order(&self) -> impl Iterator<Item = (&'static str, &Counters)> {
        table::all().filter_map(|spec| Some((spec.name, self.by_name.get(spec.name)?)))
    }

    pub fn command_lines(&self) -> String {
        let line = |(name, counters): (_, &Counters)| {
            let calls = counters.calls.iter().map(|count| count.load(Relaxed)).sum::<u64>();
            let [nanos, rejected, failed] =
                [&counters.nanos, &counters.rejected, &counters.failed].map(|it| it.load(Relaxed));
            let (micros, each) = (nanos / 1000, nanos as f64 / 1000.0 / calls.max(1) as f64);
            (calls + rejected > 0).then(|| {
                format!(
                    "cmdstat_{name}:calls={calls},usec={micros},usec_per_call={each:.2},\
                     rejected_calls={rejected},failed_calls={failed}\r\n"
                )
            })
        };
        self.in_order().filter_map(line).collect()
    }

    pub fn error_lines(&self) -> String {
        let errors = self.errors.lock();
        errors.iter().map(|(code, count)| format!("errorstat_{code}:count={count}\r\n")).collect()
    }

    pub fn total_errors(&self) -> u64 {
        self.errors.lock().values().sum()
    }

    /// Answers `LATENCY HISTOGRAM`. Each count includes the quicker calls.
    pub fn histograms(&self, Args(names): Args<'_>) -> Reply {
        let is_named = |name: &str| {
            let parent = name.split('|').next().unwrap_or(name);
            names.iter().any(|it| {
                [name, parent].iter().any(|name| it.eq_ignore_ascii_case(name.as_bytes()))
            })
        };
        let histogram = |(name, counters): (_, &Counters)| {
            let (mut total, mut buckets) = (0, Vec::new());
            for (power, count) in
                counters.calls.iter().map(|it| it.load(Relaxed) as i64).enumerate()
            {
                total += count;
                buckets.extend(
                    (count > 0).then_some((Reply::Integer(1 << power), Reply::Integer(total))),
                );
            }
            let fields =
                [("calls", Reply::Integer(total)), ("histogram_usec", Reply::Map(buckets))];
            (total > 0).then(|| (name, Reply::fields(fields)))
        };
        Reply::fields(
            self.in_order()
                .filter(|(name, _)| names.is_empty() || is_named(name))
                .filter_map(histogram),
        )
    }
}
