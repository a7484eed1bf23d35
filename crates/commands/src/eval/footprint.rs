//! What the result of a [prepared](crate::Prepared) write depends on.

use std::collections::BTreeSet;

use asofkv_store::{Key, OwnedKey, Timestamp, Watermarks};

#[derive(Default)]
pub struct Footprint {
    /// The keys that the write has read or written.
    pub keys: BTreeSet<OwnedKey>,
    /// The deadlines that it has computed from TTLs, in Unix milliseconds.
    pub relative_deadlines: BTreeSet<i64>,
    /// The first deadline among those that were alive.
    first_expiry: Option<Timestamp>,
    /// The dead keys whose version numbers the write continues, each with its end of life.
    revived: Vec<(OwnedKey, Timestamp)>,
}

impl Footprint {
    /// Notes the use of a key. `alive_until` is its end of life, unless that has passed.
    pub fn add(&mut self, key: Key<'_>, alive_until: Option<Timestamp>) {
        self.keys.insert(key.into());
        self.first_expiry = self.first_expiry.into_iter().chain(alive_until).min();
    }

    pub fn add_revived(&mut self, key: Key<'_>, died_at: Timestamp) {
        self.revived.push((key.into(), died_at));
    }

    /// Whether the write would have seen the same at a later time, if nobody has written its keys.
    pub fn holds_at(&self, time: Timestamp, watermarks: &Watermarks) -> bool {
        self.first_expiry.is_none_or(|expiry| time < expiry)
            && self.revived.iter().all(|(key, died_at)| *died_at > watermarks.of(key.as_key().name))
    }
}
