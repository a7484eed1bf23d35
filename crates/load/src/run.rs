//! Runs the callers concurrently, and measures throughput and latency.

use std::sync::Arc;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::task::JoinSet;

use crate::mix::Source;
use crate::{Caller, Mix};

const FILLING_PIPELINE: usize = 16;

pub struct Report {
    /// Request latencies in microseconds. Each request in a pipeline gets the whole pipeline's
    /// latency.
    latencies: Histogram<u64>,
    pub misses: u64,
    pub elapsed: Duration,
}

impl Report {
    fn empty() -> anyhow::Result<Self> {
        Ok(Self { latencies: Histogram::new(2)?, misses: 0, elapsed: Duration::ZERO })
    }

    pub fn requests(&self) -> u64 {
        self.latencies.len()
    }

    pub fn per_second(&self) -> f64 {
        self.requests() as f64 / self.elapsed.as_secs_f64()
    }

    /// Returns a latency percentile, accurate to 1%.
    pub fn percentile(&self, percent: f64) -> Duration {
        Duration::from_micros(self.latencies.value_at_percentile(percent))
    }
}

/// Writes each key of the mix once, and returns the callers for reuse.
pub async fn fill<C: Caller>(callers: Vec<C>, mix: &Mix) -> anyhow::Result<Vec<C>> {
    let (source, count, mut tasks) = (Arc::new(Source::of(mix)?), callers.len(), JoinSet::new());
    for (first, mut caller) in (0..).zip(callers) {
        let (source, mut numbers) = (source.clone(), (first..mix.keys).step_by(count).peekable());
        tasks.spawn(async move {
            let mut rng = SmallRng::from_os_rng();
            while numbers.peek().is_some() {
                let puts = numbers
                    .by_ref()
                    .take(FILLING_PIPELINE)
                    .map(|number| source.put(number, &mut rng));
                caller.call(&puts.collect::<Vec<_>>()).await?;
            }
            Ok(caller)
        });
    }
    tasks.join_all().await.into_iter().collect()
}

/// Runs the mix for `length`. Each caller sends `pipeline` requests at a time. The first error ends
/// the run.
pub async fn run(
    callers: Vec<impl Caller>,
    mix: &Mix,
    pipeline: usize,
    length: Duration,
) -> anyhow::Result<Report> {
    let (source, mut tasks) = (Arc::new(Source::of(mix)?), JoinSet::new());
    let began = Instant::now();
    for mut caller in callers {
        let (source, mut report) = (source.clone(), Report::empty()?);
        tasks.spawn(async move {
            let (mut rng, mut requests) = (SmallRng::from_os_rng(), Vec::new());
            while report.elapsed < length {
                requests.clear();
                requests.extend((0..pipeline).map(|_| source.next(&mut rng)));
                let sent = began.elapsed();
                report.misses += caller.call(&requests).await?;
                report.elapsed = began.elapsed();
                report
                    .latencies
                    .record_n((report.elapsed - sent).as_micros() as u64, pipeline as u64)?;
            }
            anyhow::Ok(report)
        });
    }
    let mut all = Report::empty()?;
    while let Some(report) = tasks.join_next().await {
        let Report { latencies, misses, elapsed } = report??;
        all.latencies.add(latencies)?;
        (all.misses, all.elapsed) = (all.misses + misses, all.elapsed.max(elapsed));
    }
    Ok(all)
}
