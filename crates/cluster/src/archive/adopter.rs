//! The adopter, which runs on every node. It reads each committed segment back from the archive,
//! and only then lets the store drop its local copies of those versions.

use std::sync::Arc;
use std::time::Duration;

use asofkv_replication::{Replica, Result};
use asofkv_store::{Segment, Store};
use tokio::time::sleep;

use super::{Archive, BLOCK_TIMEOUT, Bucket};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub async fn run(archive: Arc<Archive>, replica: Arc<Replica>) -> Result<()> {
    let Some(bucket) = &archive.bucket else { return Ok(()) };
    loop {
        if archive.adopting.note_round(adopt_next(&replica, bucket).await).await? == Some(false) {
            sleep(POLL_INTERVAL).await;
        }
        // Requests that cannot wait skip an archive that is down, so only this probe would notice
        // that it is back.
        if archive.reading.cause().is_some() {
            let has_segments = replica.state().store.segments() > 0;
            archive
                .reading
                .note_round(bucket.probe(has_segments, BLOCK_TIMEOUT).await.map_err(Into::into))
                .await?;
        }
    }
}

/// Returns whether there was a segment to adopt.
async fn adopt_next(replica: &Replica, bucket: &Bucket) -> Result<bool> {
    let Some(segment) = replica.with_store(Store::next_to_adopt).await? else {
        return Ok(false);
    };
    let bytes = bucket.get(segment.id, segment.bytes).await?;
    loop {
        let bytes = bytes.clone();
        if replica.with_store(move |store| adopt_if_next(store, segment, &bytes)).await? {
            return Ok(true);
        }
        sleep(5 * POLL_INTERVAL).await;
    }
}

/// Adopts the segment if it is still the next one, and returns whether the caller is done with it.
/// Since it was fetched, a snapshot may have replaced the store, or the segment may have been
/// removed.
fn adopt_if_next(store: &Store, segment: Segment, bytes: &[u8]) -> asofkv_store::Result<bool> {
    Ok(store.next_to_adopt()? != Some(segment) || store.adopt(&segment, bytes)?)
}
