//! Hashes of versions.

use super::fields::VersionNumber;
use super::key::Key;
use super::version::Version;

/// The BLAKE3 hash that ties a stored version to all the versions before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hash(pub [u8; 32]);

impl Hash {
    /// What a head follows if it did not match its hash at a start. It is hashed again once it is
    /// superseded, which would otherwise make a forgery sound.
    pub(crate) const TAINTED: Self = Self([0xff; 32]);

    /// The hash of the version that follows this one. A first version follows all zeroes.
    pub fn followed_by(self, key: Key<'_>, version: &Version<'_>) -> Self {
        let predecessor =
            if version.number == VersionNumber::FIRST { Self::default() } else { self };
        let mut hasher = blake3::Hasher::new();
        hasher.update(&predecessor.0).update(&version.timestamp.0.to_be_bytes());
        hasher.update(&[key.db.number()]).update(&(key.name.len() as u32).to_be_bytes());
        Self(hasher.update(key.name).update(version.record()).finalize().into())
    }
}
