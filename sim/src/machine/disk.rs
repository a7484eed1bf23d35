//! How long a machine's disk makes its callers wait.

use std::time::Duration;

use parking_lot::Mutex;

/// The share of a healthy disk's reads and buffered writes that have to wait.
const USUAL_WAITS: f64 = 0.05;

pub struct Disk {
    usual_latency: Duration,
    slowdowns: Mutex<Slowdowns>,
}

#[derive(Default)]
struct Slowdowns {
    /// The latency of each fault that is slowing the disk now.
    latencies: Vec<Duration>,
    delayed_operations: u64,
}

impl Disk {
    pub fn new(usual_latency: Duration) -> Self {
        Self { usual_latency, slowdowns: Mutex::default() }
    }

    /// Returns how long the next fsync takes.
    pub fn sync_time(&self) -> Duration {
        self.slow_time().unwrap_or_else(|| self.usual_latency.mul_f64(rand::random()))
    }

    /// Returns how long other work waits for the disk, if it has to.
    pub fn wait_time(&self) -> Option<Duration> {
        let slow = rand::random_bool(0.3).then(|| self.slow_time()).flatten();
        slow.or_else(|| {
            rand::random_bool(USUAL_WAITS).then(|| self.usual_latency.mul_f64(rand::random()))
        })
    }

    fn slow_time(&self) -> Option<Duration> {
        let mut slowdowns = self.slowdowns.lock();
        let latency = *slowdowns.latencies.iter().max()?;
        slowdowns.delayed_operations += 1;
        Some(latency.mul_f64(rand::random_range(0.1..1.0)))
    }

    /// Makes operations take up to `latency` for as long as `during` runs. Returns how many did.
    pub async fn slow_down(&self, latency: Duration, during: impl Future<Output = ()>) -> u64 {
        let before = {
            let mut slowdowns = self.slowdowns.lock();
            slowdowns.latencies.push(latency);
            slowdowns.delayed_operations
        };
        during.await;
        let mut slowdowns = self.slowdowns.lock();
        let own = slowdowns.latencies.iter().position(|&other| other == latency);
        slowdowns.latencies.remove(own.expect("it was added above"));
        slowdowns.delayed_operations - before
    }
}
