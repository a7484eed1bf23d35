//! Identifies and describes the segments of the archive.

use std::fmt;

use super::error::{Error, Result};
use super::hash::Hash;
use super::time::Timestamp;

/// Identifies a segment. Each new segment has a higher id than the last. It is displayed as the
/// segment's file name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SegmentId {
    /// The Raft term of the leader that built the segment.
    pub term: u64,
    pub serial: u64,
}

impl SegmentId {
    /// Returns the lowest id that is higher than this one, if there is any.
    pub(crate) fn next(self) -> Option<Self> {
        match self.serial.checked_add(1) {
            Some(serial) => Some(Self { serial, ..self }),
            None => self.term.checked_add(1).map(|term| Self { term, serial: 0 }),
        }
    }

    pub fn from_file_name(name: &str) -> Option<Self> {
        let (term, serial) = name.strip_suffix(".seg")?.split_once('-')?;
        let id = Self { term: term.parse().ok()?, serial: serial.parse().ok()? };
        (id.to_string() == name).then_some(id)
    }
}

impl fmt::Display for SegmentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08}-{:020}.seg", self.term, self.serial)
    }
}

/// A segment's entry in the manifest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    pub id: SegmentId,
    pub bytes: u64,
    /// Every version in the segment had ended by this time.
    pub through: Timestamp,
    /// The BLAKE3 hash of the whole file.
    pub hash: Hash,
}

impl Segment {
    /// Fails unless `bytes` match the segment's hash.
    pub fn check(&self, bytes: &[u8]) -> Result<()> {
        if blake3::hash(bytes) == self.hash.0 { Ok(()) } else { Err(damaged_segment(self.id)) }
    }
}

pub(crate) fn damaged_segment(id: SegmentId) -> Error {
    Error::Segment(id, "is damaged: it does not match its checksum".to_owned())
}
