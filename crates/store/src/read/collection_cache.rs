//! Caches the last large collection that was loaded from history.
//!
//! A client that pages through a past collection asks for the same version again and again.

use std::time::Duration;

use parking_lot::Mutex;

use crate::memory::Visibility;
use crate::model::{Collection, Key, OwnedKey, Result, Timestamp};

/// How long, in log time, an unused collection stays cached.
const IDLE_LIFETIME: Duration = Duration::from_secs(10);

/// A cache with one entry. Its lock is held during a load, so large collections are loaded one at a
/// time, which bounds the memory that they take.
#[derive(Default)]
pub(crate) struct CollectionCache {
    entry: Mutex<Option<CachedCollection>>,
}

struct CachedCollection {
    key: OwnedKey,
    timestamp: Timestamp,
    members: Collection,
    last_used: Timestamp,
}

impl CollectionCache {
    /// Returns the members of the key's version at `timestamp`, and calls `load` on a miss.
    pub(super) fn get_or_load(
        &self,
        key: Key<'_>,
        timestamp: Timestamp,
        visibility: &Visibility,
        load: impl FnOnce() -> Result<Collection>,
    ) -> Result<Collection> {
        let mut entry = self.entry.lock();
        // Any other collection is dropped before the load starts.
        let hit = entry.take().filter(|old| old.key.as_key() == key && old.timestamp == timestamp);
        let members = match hit {
            Some(hit) => hit.members,
            None => load()?,
        };
        *entry = Some(CachedCollection {
            key: key.into(),
            timestamp,
            members: members.clone(),
            last_used: visibility.time(),
        });
        Ok(members)
    }

    pub fn clear(&self) {
        *self.entry.lock() = None;
    }

    /// Drops the cached collection if it has been idle for long. This never waits for a load.
    pub fn evict_if_unused(&self, log_time: Timestamp) {
        if let Some(mut entry) = self.entry.try_lock() {
            entry.take_if(|cached| log_time.since(cached.last_used) > IDLE_LIFETIME);
        }
    }
}
