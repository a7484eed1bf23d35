//! Remembers roughly how long the keys that garbage collection has deleted entirely were alive.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::model::{Key, Timestamp};

const BUCKETS: usize = 1 << 15;

/// An upper bound on the end of life of each deleted key, in a fixed amount of memory.
///
/// Keys are hashed into buckets, and each bucket keeps the latest time of any of its keys.
pub(crate) struct CollectedKeys {
    buckets: Box<[AtomicU64]>,
    hasher: ahash::RandomState,
}

impl CollectedKeys {
    /// Starts with the assumption that any key may have been alive until `time`.
    pub(super) fn dead_by(time: Timestamp) -> Self {
        let buckets = (0..BUCKETS).map(|_| AtomicU64::new(time.0)).collect();
        Self { buckets, hasher: ahash::RandomState::default() }
    }

    pub(super) fn record(&self, key: Key<'_>, end_of_life: Timestamp) {
        self.bucket(key).fetch_max(end_of_life.0, SeqCst);
    }

    pub fn latest_end_of_life(&self, key: Key<'_>) -> Timestamp {
        Timestamp(self.bucket(key).load(SeqCst))
    }

    fn bucket(&self, key: Key<'_>) -> &AtomicU64 {
        &self.buckets[self.hasher.hash_one(key) as usize % BUCKETS]
    }
}
