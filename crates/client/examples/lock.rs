//! A lock with a fencing token: `cargo run -p asofkv-client --example lock [ENDPOINT…]`.
//!
//! A holder can stall past the end of its lease without noticing. The token is the timestamp at
//! which it acquired the lock, and lets the system that it writes to reject its late writes. An
//! external system would remember the highest token that it has seen. Here, a transaction checks
//! that the lock key is still the one that was created at that timestamp.

use std::time::Duration;

use asofkv_client::{Client, Compare, Operation, Put, Result, Timestamp, Txn};

const LOCK: &str = "lock:report";
const LEASE: Duration = Duration::from_secs(1);

/// Waits for the lock, and returns its token.
async fn acquire(client: &Client, holder: &str) -> Result<Timestamp> {
    loop {
        let attempt = client.write(Put::new(LOCK, holder).ttl(LEASE).if_absent()).await?;
        let Some(current) = attempt.version else { continue };
        if attempt.applied {
            return Ok(current.timestamp);
        }
        // Start the watch before reading the lock, and read it again after every update or progress
        // mark, so that no release is missed.
        let mut watch = client.watch(LOCK);
        watch.next().await?;
        while client.get(LOCK).await?.is_some() {
            watch.next().await?;
        }
    }
}

/// Runs the operation only if `token` belongs to the current holder. Returns whether it ran.
async fn fenced(
    client: &Client,
    token: Timestamp,
    operation: impl Into<Operation>,
) -> Result<bool> {
    let txn = Txn::new().when(Compare::created_at(LOCK, token)).then(operation);
    Ok(client.txn(txn).await?.succeeded)
}

#[tokio::main]
async fn main() -> Result<()> {
    let given: Vec<_> = std::env::args().skip(1).collect();
    let client =
        Client::builder(if given.is_empty() { vec!["127.0.0.1:7379".into()] } else { given })
            .build()?;

    let stalled = acquire(&client, "first").await?;
    let current = acquire(&client, "second").await?;
    println!("the first holder stalled with token {}; the second has {}", stalled.0, current.0);
    println!(
        "the second may write: {}",
        fenced(&client, current, Put::new("report", "new")).await?
    );
    println!(
        "the first may write: {}",
        fenced(&client, stalled, Put::new("report", "stale")).await?
    );
    fenced(&client, current, Operation::delete(LOCK)).await.map(drop)
}
