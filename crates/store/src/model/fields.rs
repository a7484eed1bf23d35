//! The fields that make up a version: its type, number, operation, and so on.

use super::time::{Deadline, Timestamp};

/// The type of a key's value. The discriminants are part of the stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Kind {
    #[default]
    String = 1,
    Hash = 2,
    List = 3,
    Set = 4,
    SortedSet = 5,
    Stream = 6,
}

impl Kind {
    pub const ALL: [Self; 6] =
        [Self::String, Self::Hash, Self::List, Self::Set, Self::SortedSet, Self::Stream];

    /// Returns the name that the Redis command `TYPE` uses.
    pub fn name(self) -> &'static str {
        ["string", "hash", "list", "set", "zset", "stream"][self as usize - 1]
    }
}

/// A version's position in its key's history, counted from 1 and including tombstones. The count
/// restarts at 1 once the watermark has passed the key's end of life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VersionNumber(pub u64);

impl VersionNumber {
    pub const FIRST: Self = Self(1);

    pub fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl Default for VersionNumber {
    fn default() -> Self {
        Self::FIRST
    }
}

/// The operation that wrote a version. The discriminants are part of the stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Op {
    #[default]
    Set = 0,
    Del = 1,
    Expire = 2,
    Persist = 3,
    /// The version was written by a change data capture feed or an import.
    Cdc = 4,
    /// The version was written by a revert.
    Heal = 5,
}

impl Op {
    pub(super) const BY_NUMBER: [Self; 6] =
        [Self::Set, Self::Del, Self::Expire, Self::Persist, Self::Cdc, Self::Heal];

    pub fn name(self) -> &'static str {
        ["SET", "DEL", "EXPIRE", "PERSIST", "CDC", "HEAL"][self as usize]
    }
}

/// The input to [`Version::new`](crate::Version::new).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fields<'a> {
    pub number: VersionNumber,
    pub op: Op,
    pub deadline: Option<Deadline>,
    /// When the key was created, or `None` if this version creates it.
    pub created_at: Option<Timestamp>,
    pub writer: &'a [u8],
    /// The user who wrote the version. It is empty for the default user.
    pub user: &'a [u8],
    pub kind: Kind,
    /// A string, or an encoded [`CollectionHeader`](crate::CollectionHeader). `None` makes a
    /// tombstone.
    pub value: Option<&'a [u8]>,
}
