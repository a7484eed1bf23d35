//! Erasures, which destroy the values and the authorship of a key's earlier versions.
//!
//! The caller starts one by writing two versions at the same timestamp:
//!
//! - A tombstone with [`Method::Erasure`](super::Method::Erasure), which records the erasure in the
//!   key's own hash chain.
//! - A *marker* in the system database. While that is alive, views hide the versions that may not
//!   have been overwritten yet. The caller deletes it once no store and no archive has them.

use super::key::{Db, Key, OwnedKey};
use super::time::Timestamp;
use super::version::Version;

/// A marker's name is this, followed by the database and the name of the erased key.
pub(crate) const MARKER_PREFIX: &[u8] = b"erasing ";

/// Says that a key's versions from before a time were erased, and by whom.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Erasure {
    pub key: OwnedKey,
    pub timestamp: Timestamp,
    pub writer: Vec<u8>,
    /// It is empty for the default user.
    pub user: Vec<u8>,
}

impl Erasure {
    /// Returns the key of the marker for erasures of `key`.
    pub fn marker_of(key: Key<'_>) -> OwnedKey {
        Key::new(Db::SYSTEM, &[MARKER_PREFIX, &[key.db.number()], key.name].concat()).into()
    }

    /// Reverses [`Erasure::marker_of`].
    pub fn key_of(marker: Key<'_>) -> Option<Key<'_>> {
        let name = Some(marker.name).filter(|_| marker.db == Db::SYSTEM)?;
        let (&db, name) = name.strip_prefix(MARKER_PREFIX)?.split_first()?;
        Some(Key::new(Db::new(db)?, name))
    }

    /// Describes the erasure that a tombstone or a marker records.
    pub(crate) fn recorded_in(version: &Version<'_>, key: Key<'_>) -> Self {
        let (writer, user) = (version.fields().writer.to_vec(), version.fields().user.to_vec());
        Self { key: key.into(), timestamp: version.timestamp, writer, user }
    }
}
