//! A lock with a fencing token: `cargo run -p asofkv-client --example lock [ENDPOINT…]`.
//!
//! A holder can stall past its lease without knowing. The token, the timestamp at which it got the
//! lock, lets whatever it writes to refuse it then. Another system would do so by remembering the
//! highest token that it has seen; here a transaction checks that the lock is still the same one.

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
        // From the present, and checked again at each progress mark, so no release is missed.
        let mut watch = client.watch(LOCK);
        watch.next().await?;
        while client.get(LOCK).await?.is_some() {
            watch.next().await?;
        }
    }
}

/// Runs the operation only for the present holder. Returns whether that is the token's.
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
