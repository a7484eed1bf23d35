//! The range of time that readers may see: from the watermarks up to the published log time.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::RwLock;

use super::pins::{NumberedWatermarks, Pin, WatermarkEpochs};
use crate::model::{Error, PendingFlushes, Result, Timestamp, Watermarks};

/// The published log time, the watermarks, and the GC pins that readers hold on them.
pub(crate) struct Visibility {
    log_time: AtomicU64,
    /// This is locked for writing only to publish new watermarks together with their log time, and
    /// to change the flushes.
    shared: RwLock<Shared>,
}

struct Shared {
    epochs: WatermarkEpochs,
    flushes: PendingFlushes,
}

impl Visibility {
    pub fn new(time: Timestamp, watermarks: Watermarks, flushes: PendingFlushes) -> Self {
        let shared = Shared { epochs: WatermarkEpochs::starting_with(watermarks), flushes };
        Self { log_time: AtomicU64::new(time.0), shared: RwLock::new(shared) }
    }

    /// Returns the published log time. No version will be added at or before it.
    pub fn time(&self) -> Timestamp {
        Timestamp(self.log_time.load(Acquire))
    }

    pub fn pin(&self) -> Pin {
        self.shared.read().epochs.current.clone()
    }

    /// Returns a log time, along with a pin and the pending flushes that were current then.
    pub fn snapshot(&self) -> (Timestamp, Pin, PendingFlushes) {
        let shared = self.shared.read();
        (self.time(), shared.epochs.current.clone(), shared.flushes.clone())
    }

    pub fn flushes(&self) -> PendingFlushes {
        self.shared.read().flushes.clone()
    }

    pub fn change_flushes(&self, change: impl FnOnce(&PendingFlushes) -> PendingFlushes) {
        let mut shared = self.shared.write();
        shared.flushes = change(&shared.flushes);
    }

    pub fn newest_watermarks(&self) -> NumberedWatermarks {
        self.shared.read().epochs.newest()
    }

    /// Returns the watermarks of `limit`, or older ones if a reader has pinned them.
    pub fn oldest_pinned(&self, limit: &NumberedWatermarks) -> Arc<Watermarks> {
        self.shared.read().epochs.oldest_held(limit)
    }

    /// Makes everything up to `time` visible, together with new watermarks if there are any.
    pub(super) fn publish(&self, time: Timestamp, watermarks: Option<Watermarks>) -> Result<()> {
        let Some(raised) = watermarks else {
            self.log_time.fetch_max(time.0, Release);
            return Ok(());
        };
        let moves = self.pin().watermarks().moves_to(&raised);
        if moves.into_iter().any(|(from, to)| to < from || to > time) {
            return Err(Error::Damaged("a watermark goes back, or into the future"));
        }
        // The time changes under the lock, so no view pairs the new watermarks with the old time.
        let mut shared = self.shared.write();
        shared.epochs.begin(time, raised);
        self.log_time.fetch_max(time.0, Release);
        Ok(())
    }
}
