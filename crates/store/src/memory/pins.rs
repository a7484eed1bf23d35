//! Keeps the collector away from what a reader may still see.
//!
//! Each change of the watermarks starts a *generation*. A reader holds the one that it started in,
//! and nothing is deleted that is visible in the oldest one held.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::model::{Timestamp, Watermarks};

/// While this lives, every instant that was readable when it was taken stays on this store.
#[derive(Clone)]
pub struct Pin(Arc<WatermarkEpoch>);

struct WatermarkEpoch {
    watermarks: Arc<Watermarks>,
    has_lapsed: AtomicBool,
}

impl Pin {
    /// How long a pin can delay collection, in log time. A stuck reader must not fill the disk.
    pub const LIFETIME: Duration = Duration::from_secs(600);

    fn new(watermarks: Watermarks) -> Self {
        Self(Arc::new(WatermarkEpoch { watermarks: watermarks.into(), has_lapsed: false.into() }))
    }

    pub fn watermarks(&self) -> &Watermarks {
        &self.0.watermarks
    }

    /// To be asked after a long read. If so, what it read may be incomplete.
    pub fn has_lapsed(&self) -> bool {
        self.0.has_lapsed.load(SeqCst)
    }
}

/// The watermarks of one generation, without a hold on it.
#[derive(Clone)]
pub(crate) struct NumberedWatermarks {
    number: u64,
    pub watermarks: Arc<Watermarks>,
}

pub(crate) struct WatermarkEpochs {
    pub current: Pin,
    number: u64,
    /// Those that may still be held, oldest first, each with its number and when it ended.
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

    /// The watermarks of `limit`, or of an older generation if one is held.
    pub fn oldest_held(&self, limit: &NumberedWatermarks) -> Arc<Watermarks> {
        let mut older = self.earlier.iter().take_while(|earlier| earlier.number < limit.number);
        let held = older.find_map(|earlier| earlier.epoch.upgrade());
        held.map_or_else(|| limit.watermarks.clone(), |held| held.watermarks.clone())
    }
}
