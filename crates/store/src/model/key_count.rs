//! The number of live keys in a database.

use super::key::Db;

/// How many keys are alive, and how many of those have a TTL.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyCount {
    pub alive: u64,
    pub expiring: u64,
}

/// A [`KeyCount`] for each database, by its index.
pub type KeyCounts = [KeyCount; Db::COUNT + 1];

impl KeyCount {
    /// Takes away keys that have expired.
    pub fn expire(&mut self, keys: u64) {
        self.alive = self.alive.saturating_sub(keys);
        self.expiring = self.expiring.saturating_sub(keys);
    }
}
