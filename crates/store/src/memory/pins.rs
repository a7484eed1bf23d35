//! GC pins, which stop garbage collection from deleting what a reader may still see.
//!
//! Each change of the watermarks starts a new *watermark epoch*. A reader pins the epoch in which
//! it started, and nothing that is visible in the oldest pinned epoch is deleted.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::model::{Timestamp, Watermarks};

/// A GC pin. While it exists, every instant that was readable when it was taken stays readable on
/// this store, unless the pin lapses.
#[derive(Clone)]
pub struct Pin(Arc<WatermarkEpoch>);

struct WatermarkEpoch {
    watermarks: Arc<Watermarks>,
    has_lapsed: AtomicBool,
}

impl Pin {
    /// How long, in log time, a pin can delay garbage collection. After that it lapses, so that a
    /// stuck reader cannot fill the disk.
    pub const LIFETIME: Duration = Duration::from_secs(600);

    fn new(watermarks: Watermarks) -> Self {
        Self(Arc::new(WatermarkEpoch { watermarks: watermarks.into(), has_lapsed: false.into() }))
    }

    /// Returns the watermarks that were current when the pin was taken.
    pub fn watermarks(&self) -> &Watermarks {
        &self.0.watermarks
    }

    /// Returns whether the pin has outlasted [`Pin::LIFETIME`]. Check this after a long read: if it
    /// is true, the result may be incomplete.
    pub fn has_lapsed(&self) -> bool {
        self.0.has_lapsed.load(SeqCst)
    }
}

/// The watermarks of one epoch, without a pin on it.
#[derive(Clone)]
pub(crate) struct NumberedWatermarks {
    number: u64,
    pub watermarks: Arc<Watermarks>,
}

/// The current epoch, and the earlier ones that are still in use.
pub(crate) struct WatermarkEpochs {
    pub current: Pin,
    number: u64,
    /// The epochs that may still be pinned, oldest first.
    earlier: VecDeque<EndedEpoch>,
}

struct EndedEpoch {
    number: u64,
    ended_at: Timestamp,
    epoch: Weak<WatermarkEpoch>,
}

impl WatermarkEpochs {
    pub fn starting_with(watermarks: Watermarks) -> Self {
        Self { current: Pin::new(watermarks), number: 0, earlier: VecDeque::new() }
    }

    /// Starts a new epoch, and forgets the earlier ones that are unpinned or have lapsed.
    pub fn begin(&mut self, time: Timestamp, watermarks: Watermarks) {
        let Pin(ended) = std::mem::replace(&mut self.current, Pin::new(watermarks));
        let epoch = Arc::downgrade(&ended);
        self.earlier.push_back(EndedEpoch { number: self.number, ended_at: time, epoch });
        self.number += 1;
        drop(ended);
        self.earlier.retain(|earlier| {
            let Some(pinned) = earlier.epoch.upgrade() else { return false };
            let has_lapsed = time.since(earlier.ended_at) > Pin::LIFETIME;
            pinned.has_lapsed.store(has_lapsed, SeqCst);
            !has_lapsed
        });
    }

    pub fn newest(&self) -> NumberedWatermarks {
        NumberedWatermarks { number: self.number, watermarks: self.current.0.watermarks.clone() }
    }

    /// Returns the watermarks of `limit`, or of an older epoch if one is pinned.
    pub fn oldest_held(&self, limit: &NumberedWatermarks) -> Arc<Watermarks> {
        let mut older = self.earlier.iter().take_while(|earlier| earlier.number < limit.number);
        let held = older.find_map(|earlier| earlier.epoch.upgrade());
        held.map_or_else(|| limit.watermarks.clone(), |held| held.watermarks.clone())
    }
}
