//! Invalidates for the changes that apply does not see: keys that expire, and whatever is written
//! while this node is cut off.

use std::sync::Arc;
use std::time::{Duration, Instant};

use asofkv_replication::{Group, Result};
use asofkv_store::Timestamp;
use tokio::time::sleep;

use super::Tracking;
use super::inbox::Cause;
use crate::clock::Clock;
use crate::expiry_feed::ExpiryFeed;

const INTERVAL: Duration = Duration::from_millis(100);
/// `READONLY` reads go on without a quorum, and can fill a cache again.
const FLUSH_INTERVAL: Duration = Duration::from_secs(1);

pub async fn invalidate_without_writes(
    tracking: Arc<Tracking>,
    group: Arc<Group>,
    clock: Arc<Clock>,
) -> Result<()> {
    loop {
        tracking.has_first_client.notified().await;
        tokio::select! {
            biased;
            ended = follow_expiries(&tracking, &group, &clock) => ended?,
            () = flush_while_cut_off(&tracking, &group) => {}
        }
    }
}

/// Returns once no client is tracking.
async fn follow_expiries(tracking: &Tracking, group: &Group, clock: &Clock) -> Result<()> {
    let mut feed = ExpiryFeed::after(Timestamp::ZERO);
    while tracking.is_active() {
        let since = tracking.table.lock().active_since;
        let page = if feed.through < since { ExpiryFeed::after(since) } else { feed };
        let page = page.next_page(group, clock.now()).await?;
        {
            let mut table = tracking.table.lock();
            page.keys.iter().for_each(|(_, name, _)| table.invalidate(name, Cause::Expiry));
        }
        feed = page.next;
        if !page.has_more {
            sleep(INTERVAL).await;
        }
    }
    Ok(())
}

async fn flush_while_cut_off(tracking: &Tracking, group: &Group) {
    // No client had cached anything before this, and a new node may not have heard of a quorum yet.
    let began = Instant::now();
    loop {
        let last_sure = group.liveness().last_quorum().map_or(began, |at| at.max(began));
        if last_sure.elapsed() > group.timing().quorum_loss() {
            tracking.invalidate_all();
            sleep(FLUSH_INTERVAL).await;
        } else {
            sleep(INTERVAL).await;
        }
    }
}
