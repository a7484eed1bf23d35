//! The hash chain that makes a key's stored history tamper-evident.

use super::fields::VersionNumber;
use super::key::Key;
use super::version::Version;

/// A BLAKE3 hash that covers a version and, through its predecessor's hash, all the versions before
/// it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Hash(pub [u8; 32]);

impl Hash {
    /// Stands in for the previous hash of a head that did not match its own hash when it was read. A
    /// head is hashed again when it is superseded. Without this marker, that would give a forged head a
    /// valid hash.
    pub(crate) const TAINTED: Self = Self([0xff; 32]);

    /// Returns the hash of `version`, given that `self` is the hash of its predecessor. A key's
    /// first version follows a hash of all zeroes.
    pub fn followed_by(self, key: Key<'_>, version: &Version<'_>) -> Self {
        let predecessor =
            if version.number == VersionNumber::FIRST { Self::default() } else { self };
        let mut hasher = blake3::Hasher::new();
        hasher.update(&predecessor.0).update(&version.timestamp.0.to_be_bytes());
        hasher.update(&[key.db.number()]).update(&(key.name.len() as u32).to_be_bytes());
        Self(hasher.update(key.name).update(version.record()).finalize().into())
    }
}
