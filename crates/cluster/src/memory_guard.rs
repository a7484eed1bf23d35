//! Shrinks the key cache while the process is close to its memory cap.
//!
//! The store counts the bytes of its keys, but cannot see what the allocator wastes. That can be as
//! much as the keys take: when the keys that one thread has allocated give way to keys that another
//! loads, the few that stay keep most of the first thread's pages in use.

use std::sync::Arc;
use std::time::Duration;

use asofkv_replication::{Replica, Result};

use crate::machine::Machine;

const INTERVAL: Duration = Duration::from_millis(250);
/// The cap is 1.25 times the budget plus 64 MiB. The guard begins to act at 1.125 times the budget
/// plus this, which leaves room for the program's code and for growth between two measurements.
const ALLOWANCE_BYTES: usize = 20 << 20;
/// Evicting keys frees only some of their pages, so the cache shrinks by a multiple of the excess.
const GAIN: usize = 4;

pub async fn run(
    machine: Arc<dyn Machine>,
    replica: Arc<Replica>,
    budget_bytes: usize,
) -> Result<()> {
    let threshold = (budget_bytes / 8).saturating_mul(9).saturating_add(ALLOWANCE_BYTES);
    let mut has_measured = false;
    loop {
        match machine.anonymous_memory_bytes() {
            Some(used) => {
                replica.state().store.withhold_memory(GAIN * used.saturating_sub(threshold));
                has_measured = true;
            }
            // The node may be out of file descriptors for a moment.
            None if has_measured => {}
            None => return Ok(()),
        }
        tokio::time::sleep(INTERVAL).await;
    }
}
