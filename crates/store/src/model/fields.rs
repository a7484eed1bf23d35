//! The fields of a version.

use super::time::{Deadline, Timestamp};

/// What a key holds. The numbers are stored.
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

    /// As `TYPE` gives it.
    pub fn name(self) -> &'static str {
        ["string", "hash", "list", "set", "zset", "stream"][self as usize - 1]
    }
}

/// Counts a key's versions from 1, tombstones included, and from 1 again once the watermark has
/// passed the key's death.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct VersionNumber(pub u64);

impl VersionNumber {
    pub const FIRST: Self = Self(1);

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

impl Default for VersionNumber {
    fn default() -> Self {
        Self::FIRST
    }
}

/// What made a version. The numbers are stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Op {
    #[default]
    Set = 0,
    Del = 1,
    Expire = 2,
    Persist = 3,
    /// Written by a feed or an import.
    Cdc = 4,
    /// Written by a revert.
    Heal = 5,
}

impl Op {
    pub(super) const BY_NUMBER: [Self; 6] =
        [Self::Set, Self::Del, Self::Expire, Self::Persist, Self::Cdc, Self::Heal];

    pub fn name(self) -> &'static str {
        ["SET", "DEL", "EXPIRE", "PERSIST", "CDC", "HEAL"][self as usize]
    }
}

/// What a new version is made from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Fields<'a> {
    pub number: VersionNumber,
    pub op: Op,
    pub deadline: Option<Deadline>,
    /// When the key came alive; `None` if with this version.
    pub created_at: Option<Timestamp>,
    pub writer: &'a [u8],
    /// Empty for the default user.
    pub user: &'a [u8],
    pub kind: Kind,
    /// A string, or an encoded [`CollectionHeader`]. `None` makes a tombstone.
    pub value: Option<&'a [u8]>,
}
