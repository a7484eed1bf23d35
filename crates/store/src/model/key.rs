//! Keys, the databases that they live in, and their order in a scan.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::error::{Error, Result};

/// One of the numbered databases that `SELECT` chooses between.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Db(u8);

impl Db {
    pub const COUNT: usize = 16;
    /// An extra database for the server's own keys. No client can select it.
    pub const SYSTEM: Self = Self(Self::COUNT as u8);

    /// Returns `None` unless clients can select a database with this number.
    pub fn new(number: impl TryInto<u8>) -> Option<Self> {
        number.try_into().ok().filter(|&number| usize::from(number) < Self::COUNT).map(Self)
    }

    /// Like [`Db::new`], but also accepts [`Db::SYSTEM`]. It is for numbers that a node stored or
    /// sent.
    pub fn decode(number: impl TryInto<u8>) -> Result<Self> {
        let db = number.try_into().ok().map(Self).filter(|&db| db <= Self::SYSTEM);
        db.ok_or(Error::Damaged("a database number is out of range"))
    }

    /// Returns the databases that clients can select.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

    /// Returns every database, including the system's.
    pub(crate) fn stored() -> impl Iterator<Item = Self> {
        Self::all().chain([Self::SYSTEM])
    }

    pub fn number(self) -> u8 {
        self.0
    }

    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// A key: a name within a database.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key<'a> {
    pub db: Db,
    pub name: &'a [u8],
}

impl<'a> Key<'a> {
    pub fn new(db: Db, name: &'a [u8]) -> Self {
        Self { db, name }
    }

    /// Borrows a key from the bytes of an [`OwnedKey`].
    pub(crate) fn of_bytes(bytes: &'a [u8]) -> Self {
        Self::new(Db(bytes[0]), &bytes[1..])
    }
}

/// A [`Key`] that is cheap to clone. Its bytes are the database number, then the name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OwnedKey(Arc<[u8]>);

impl OwnedKey {
    pub fn as_key(&self) -> Key<'_> {
        Key::of_bytes(&self.0)
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl From<Key<'_>> for OwnedKey {
    fn from(key: Key<'_>) -> Self {
        Self(std::iter::once(key.db.0).chain(key.name.iter().copied()).collect())
    }
}

impl Hash for OwnedKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.as_key().hash(state);
    }
}

impl equivalent::Equivalent<OwnedKey> for Key<'_> {
    fn equivalent(&self, other: &OwnedKey) -> bool {
        *self == other.as_key()
    }
}

/// A key's position in a scan, which is a hash of its name. That makes a cursor a plain number that
/// is valid on every node and across restarts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ScanPosition(pub u64);

impl ScanPosition {
    /// Some clients keep a cursor in a floating-point number, which holds this many bits exactly.
    pub(crate) const BITS: u32 = 48;
    /// A position after every key.
    pub(crate) const END: Self = Self(1 << Self::BITS);

    pub fn of(name: &[u8]) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = *blake3::hash(name).as_bytes();
        Self(u64::from_be_bytes([a, b, c, d, e, f, g, h]) >> (u64::BITS - Self::BITS))
    }
}
