//! Writes large values that no checker reads, to fill the log and the leader's pipeline.

use std::time::Duration;

use asofkv_workloads::client::{Address, Resp};
use asofkv_workloads::start::FILLER;
use futures_util::future::join_all;
use rand::Rng;
use rand::rngs::StdRng;
use tokio::time::{sleep, timeout};

const TIMEOUT: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(800);

/// Writes some keys at once, each through its own connection, and ignores the outcomes.
pub async fn write_filler(node: &Address, keys: usize, bytes: usize) {
    let writes = (0..keys).map(async |key| {
        let command = format!("SET {FILLER}{key} {}", "x".repeat(bytes));
        let _ = timeout(TIMEOUT, Resp::to(node).call::<()>(&command)).await;
    });
    join_all(writes).await;
}

/// Keeps writing values behind which the leader proposes a second entry at once.
pub async fn write_large_values(nodes: Vec<(String, Address)>, mut rng: StdRng) {
    loop {
        let (_, node) = &nodes[rng.random_range(0..nodes.len())];
        write_filler(node, rng.random_range(1..=2), rng.random_range(64 << 10..80 << 10)).await;
        sleep(LONGEST_PAUSE.mul_f64(rng.random())).await;
    }
}
