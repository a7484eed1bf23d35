//! The definitions of the change feeds, and how they hold the watermarks back.

use std::collections::BTreeMap;
use std::hash::BuildHasherDefault;

use asofkv_store::{Key, OwnedKey, Timestamp, Watermarks};
use bytes::Bytes;
use indexmap::IndexMap;

/// The feeds by their databases and names, oldest first.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Feeds(pub IndexMap<OwnedKey, Feed, BuildHasherDefault<ahash::AHasher>>);

/// A read-only stream of the changes under a prefix, in the feed's own database.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Feed {
    pub prefix: Bytes,
    /// The feed has the changes that are later than this.
    pub after: Timestamp,
    /// This tells the feed from an earlier one of the same name.
    pub created_at: Timestamp,
}

/// For each feed, by its name and creation time, how far its watermark may rise without hiding an
/// entry that the feed still has. The leader works these out, and a new leader starts with none.
pub type FeedHolds = BTreeMap<(OwnedKey, Timestamp), Timestamp>;

impl Feeds {
    #[inline]
    pub fn get(&self, name: Key<'_>) -> Option<&Feed> {
        self.0.get(&name)
    }

    /// Lists the prefixes that the feeds hold below `due`, each with its time.
    pub(super) fn holds(&self, known: &FeedHolds, due: &Watermarks) -> Vec<(&[u8], Timestamp)> {
        let holds = self.0.iter().map(|(name, feed)| {
            let time = known.get(&(name.clone(), feed.created_at)).copied();
            (&feed.prefix[..], time.unwrap_or(feed.after))
        });
        holds.filter(|(prefix, time)| *time < due.highest_under(prefix)).collect()
    }
}
