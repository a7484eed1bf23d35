use std::hash::{Hash, Hasher};
use std::sync::Arc;

use super::error::{Error, Result};

/// One of the numbered databases that `SELECT` chooses between.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Db(u8);

impl Db {
    pub const COUNT: usize = 16;
    /// One more, which no client can select, for the server's own keys.
    pub const SYSTEM: Self = Self(Self::COUNT as u8);

    pub fn new(number: impl TryInto<u8>) -> Option<Self> {
        number.try_into().ok().filter(|&number| usize::from(number) < Self::COUNT).map(Self)
    }

    /// Like [`Db::new`], for a number that was stored or sent by a node.
    pub fn decode(number: impl TryInto<u8>) -> Result<Self> {
        let db = number.try_into().ok().map(Self).filter(|&db| db <= Self::SYSTEM);
        db.ok_or(Error::Damaged("a database number is out of range"))
    }

    /// Those that clients can select.
    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u8).map(Self)
    }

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

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key<'a> {
    pub db: Db,
    pub name: &'a [u8],
}

impl<'a> Key<'a> {
    pub fn new(db: Db, name: &'a [u8]) -> Self {
        Self { db, name }
    }

    /// From those of an [`OwnedKey`].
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

    /// The same for a key and its clones.
    pub(crate) fn address(&self) -> usize {
        self.0.as_ptr().addr()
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

impl papaya::Equivalent<OwnedKey> for Key<'_> {
    fn equivalent(&self, other: &OwnedKey) -> bool {
        *self == other.as_key()
    }
}

/// Where a scan meets a key: a hash of its name, so that a cursor is a plain number that holds
/// on every node and across restarts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ScanPosition(pub u64);

impl ScanPosition {
    /// Few enough for clients that keep a cursor in a floating-point number.
    const BITS: u32 = 48;
    /// After every key.
    pub(crate) const END: Self = Self(1 << Self::BITS);

    pub fn of(name: &[u8]) -> Self {
        let [a, b, c, d, e, f, g, h, ..] = *blake3::hash(name).as_bytes();
        Self(u64::from_be_bytes([a, b, c, d, e, f, g, h]) >> (u64::BITS - Self::BITS))
    }
}
