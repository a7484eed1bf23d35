//! The scrub, which slowly and repeatedly reads the whole store, to find damage before a client or
//! a snapshot does.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_replication::{Replica, Result};
use asofkv_store::Scrub;
use tokio::time::{Instant, sleep};

use crate::telemetry::Counters;

/// Leaves a starting node time to catch up.
const FIRST_DELAY: Duration = Duration::from_secs(10);
const STEP_BYTES: usize = 256 << 10;
/// Between two passes the scrub rests this many times as long as the last one took.
const REST_FACTOR: u32 = 10;
const MIN_REST: Duration = Duration::from_secs(30);

pub async fn run(
    replica: Arc<Replica>,
    bytes_per_second: u64,
    counters: Arc<Counters>,
) -> Result<()> {
    let bytes_per_second = bytes_per_second as f64;
    if bytes_per_second == 0.0 {
        return Ok(());
    }
    sleep(FIRST_DELAY).await;
    loop {
        let (began, mut scrub) = (Instant::now(), Scrub::default());
        while !scrub.is_finished() {
            let step = replica.with_store(move |store| {
                store.scrub(&mut scrub, STEP_BYTES).map(|bytes| (scrub, bytes))
            });
            let bytes;
            (scrub, bytes) = step.await?;
            sleep(Duration::from_secs_f64(bytes as f64 / bytes_per_second)).await;
        }
        counters.scrub_passes.fetch_add(1, Relaxed);
        sleep(MIN_REST.max(began.elapsed() * REST_FACTOR)).await;
    }
}
