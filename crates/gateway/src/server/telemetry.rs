//! Latency metrics, and the sampling of requests for tracing. No key or value is ever passed to
//! this module.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use asofkv_cluster::telemetry::{Span, latency_histogram};
use asofkv_commands::{Reply, Request};
use opentelemetry::KeyValue;
use opentelemetry::metrics::{BoundHistogram, Histogram};

static LATENCY: LazyLock<Histogram<f64>> = LazyLock::new(|| {
    latency_histogram("command_duration_seconds", "From a command's arrival to its reply.")
});

/// The name of a protocol, and the name of one of its commands.
pub type Name = (&'static str, &'static str);

/// Records the latency of commands that arrived together and were answered together.
pub fn record_latencies(protocol: &'static str, commands: &[&'static str], arrival: Instant) {
    for alike in commands.chunk_by(|one, next| one == next) {
        record_latency((protocol, alike[0]), alike.len(), arrival);
    }
}

/// Like [`record_latencies`], for `count` commands that have the same name.
pub fn record_latency(name @ (protocol, command): Name, count: usize, arrival: Instant) {
    thread_local! {
        /// The series are cached, because looking one up by its labels would cost more than a read.
        static SERIES: RefCell<BTreeMap<Name, BoundHistogram<f64>>> = RefCell::default();
    }
    let seconds = arrival.elapsed().as_secs_f64();
    SERIES.with_borrow_mut(|series| {
        let labels = || [KeyValue::new("protocol", protocol), KeyValue::new("command", command)];
        let series = series.entry(name).or_insert_with(|| LATENCY.bind(&labels()));
        (0..count).for_each(|_| series.record(seconds));
    });
}

/// A rate limiter for traces. On a quiet node every request is traced, and on a busy one a fixed
/// number each second.
pub struct Sampler {
    per_second: Option<u32>,
    started: Instant,
    /// The time up to which the budget has been spent, in nanoseconds since `started`.
    spent_through: AtomicU64,
}

impl Sampler {
    pub fn new(per_second: Option<u32>) -> Self {
        Self { per_second, started: Instant::now(), spent_through: AtomicU64::new(0) }
    }

    /// Starts a span if the request is sampled. The request then carries the span's ids to the
    /// other nodes.
    pub fn sample(&self, name: Name, request: &mut Request, arrival: Instant) -> Trace {
        let caller = request.author.trace;
        if self.per_second.is_none_or(|allowed| caller.is_none() && !self.take(allowed, arrival)) {
            return Trace(None);
        }
        let span = Span::entering(caller, format!("{} {}", name.0, name.1));
        request.author = span.following(&request.author);
        Trace(Some(Box::new(span)))
    }

    /// Whether a request that arrives now would be sampled.
    pub fn wants_a_trace(&self, now: Instant) -> bool {
        let spent = self.spent_through.load(Relaxed);
        self.per_second.is_some_and(|allowed| self.spend(spent, allowed, now).is_some())
    }

    fn take(&self, per_second: u32, now: Instant) -> bool {
        let spend = |spent| self.spend(spent, per_second, now);
        self.spent_through.fetch_update(Relaxed, Relaxed, spend).is_ok()
    }

    /// Returns what `spent_through` becomes with one more trace, if the budget allows one.
    fn spend(&self, spent: u64, per_second: u32, now: Instant) -> Option<u64> {
        const SECOND: u64 = 1_000_000_000;
        let cost = SECOND.checked_div(per_second.into())?;
        let now = now.saturating_duration_since(self.started).as_nanos() as u64;
        Some(spent.max(now) + cost).filter(|&end| end <= now + SECOND)
    }
}

#[derive(Default)]
pub struct Trace(Option<Box<Span>>);

impl Trace {
    pub fn end(self, reply: &Reply) {
        if let (Some(mut span), Reply::Error(refusal)) = (self.0, reply) {
            span.fail(refusal.code());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_burst_is_traced_up_to_the_allowance_which_then_comes_back_with_time() {
        let sampler = Sampler::new(Some(10));
        let taken = |after_ms| {
            let now = sampler.started + Duration::from_millis(after_ms);
            (0..100).filter(|_| sampler.take(10, now)).count()
        };
        assert_eq!([0, 50, 300, 60_000].map(taken), [10, 0, 3, 10]);
    }
}
