//! The time-ordered index: which key changed when, and what on disk ends when.
//!
//! It lets collection and archiving go straight to what is due. Notes are packed into blocks, so
//! that RocksDB pays for one write and not for hundreds. A block is filed under a time that is at
//! or after all its notes, and a note is due once its key's watermark has reached that time.

use crate::model::encoding::Decoder;
use crate::model::{Error, Result, Timestamp};

/// Each kind of note has its own stretch of the table. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IndexKind {
    /// One for each version, at its timestamp, and one for each expiry. Only those have a detail:
    /// how long before that the version was last the newest.
    Changes = 0,
    /// One for each run, at its end. The details are how long before that it starts, and its
    /// versions and bytes.
    VersionBlocks = 1,
    /// One for each stub, at its end. The details are its versions and bytes, and its segment.
    ArchivePointers = 2,
    /// One for each epitaph, at the end of the key's last version.
    DeadKeys = 3,
    /// One for each large generation whose members are still to be moved, at its end, for the next of
    /// them. The detail is when it began. Collection leaves these alone.
    EndedGenerations = 4,
}

impl IndexKind {
    /// In the order of collection: a key's epitaph outlasts its versions.
    pub const ALL: [Self; 4] =
        [Self::Changes, Self::ArchivePointers, Self::VersionBlocks, Self::DeadKeys];
}

/// Where a block of notes is filed, within its lane.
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
        Self { serial: self.serial + 1, ..self }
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
