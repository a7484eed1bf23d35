//! The range of time that readers may see: from the watermarks up to the published log time.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::RwLock;

use super::pins::{NumberedWatermarks, Pin, WatermarkEpochs};
use crate::model::{Error, Result, Timestamp, Watermarks};

/// The published log time, the watermarks, and the GC pins that readers hold on them.
pub(crate) struct Visibility {
    log_time: AtomicU64,
    /// This is locked for writing only to publish new watermarks together with their log time.
    epochs: RwLock<WatermarkEpochs>,
}

impl Visibility {
    pub fn new(time: Timestamp, watermarks: Watermarks) -> Self {
        let epochs = RwLock::new(WatermarkEpochs::starting_with(watermarks));
        Self { log_time: AtomicU64::new(time.0), epochs }
    }

    /// Returns the published log time. No version will be added at or before it.
    pub fn time(&self) -> Timestamp {
        Timestamp(self.log_time.load(Acquire))
    }

    pub fn pin(&self) -> Pin {
        self.epochs.read().current.clone()
    }

    /// Returns a pin, and a log time at which that pin's watermarks were current.
    pub fn pin_with_time(&self) -> (Pin, Timestamp) {
        let epochs = self.epochs.read();
        (epochs.current.clone(), self.time())
    }

    pub fn newest_watermarks(&self) -> NumberedWatermarks {
        self.epochs.read().newest()
    }

    /// Returns the watermarks of `limit`, or older ones if a reader has pinned them.
    pub fn oldest_pinned(&self, limit: &NumberedWatermarks) -> Arc<Watermarks> {
        self.epochs.read().oldest_held(limit)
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
        let mut epochs = self.epochs.write();
        epochs.begin(time, raised);
        self.log_time.fetch_max(time.0, Release);
        Ok(())
    }
}
