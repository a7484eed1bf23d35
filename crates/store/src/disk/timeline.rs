//! The layout of the timeline, which is the index by time of what changed and what ends.
//!
//! It lets garbage collection and archiving go straight to what is due. Index entries are packed
//! into blocks, so that RocksDB does one write instead of hundreds. A block is stored under a time
//! at or after all its entries, and an entry is due once its key's watermark has reached that time.

use crate::model::encoding::Decoder;
use crate::model::{Error, Result, Timestamp};

/// The kinds of index entry. Each has its own key range in the table. The discriminants are part of
/// the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IndexKind {
    /// An entry for each version, at its timestamp, and for each expiry. Only an expiry has a
    /// detail: how long before the entry's time the expired version was last the newest. In a
    /// store that may evict keys, a flush has one entry for all its tombstones, and only a version
    /// that was expired when it was written has an entry for its expiry.
    Changes = 0,
    /// An entry for each version block, at its end. The details are its duration, its number of
    /// versions and its size.
    VersionBlocks = 1,
    /// An entry for each archive pointer, at its end. The details are its number of versions, its
    /// size and its segment.
    ArchivePointers = 2,
    /// An entry for each dead-key record, at the end of the key's last version.
    DeadKeys = 3,
    /// An entry for each large generation whose members have yet to move to the history, at its
    /// end. The chain names the next member to move, and the detail is when the generation began.
    /// Garbage collection ignores these entries.
    EndedGenerations = 4,
    /// The rows of the expiry index. They are not packed into blocks, because a write may have to
    /// delete one. This kind and the next two exist only in a store that may evict keys.
    Deadlines = 5,
    /// An entry for each head that is known to be dead, until its key is retired. Garbage
    /// collection ignores these entries.
    DeadHeads = 6,
    /// An entry for each instant after which a database's number of live keys changes. The detail
    /// is the number until then.
    KeyCounts = 7,
}

impl IndexKind {
    /// The kinds that garbage collection handles, in the order in which it does. A dead-key record
    /// must outlast the key's versions.
    pub const ALL: [Self; 6] = [
        Self::Changes,
        Self::ArchivePointers,
        Self::VersionBlocks,
        Self::DeadKeys,
        Self::Deadlines,
        Self::KeyCounts,
    ];
}

/// The position of an index block among those of its kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct IndexPosition {
    pub time: Timestamp,
    pub serial: u64,
}

impl IndexPosition {
    pub fn first_after(time: Timestamp) -> Self {
        Self { time: time.next(), serial: 0 }
    }

    pub fn next(self) -> Self {
        self.serial
            .checked_add(1)
            .map_or(Self::first_after(self.time), |serial| Self { serial, ..self })
    }

    pub fn key(self, index_kind: IndexKind) -> Vec<u8> {
        [&[index_kind as u8][..], &self.time.0.to_be_bytes(), &self.serial.to_be_bytes()].concat()
    }

    pub fn decode(key: &[u8]) -> Result<Self> {
        let mut fields =
            Decoder(key.get(1..).ok_or(Error::Damaged("an index block has an empty key"))?);
        let time = Timestamp(u64::from_be_bytes(fields.array()?));
        Ok(Self { time, serial: u64::from_be_bytes(fields.array()?) })
    }
}
