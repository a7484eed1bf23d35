//! The store's error type.

use super::segment::SegmentId;
use super::time::Timestamp;

pub type Result<T> = std::result::Result<T, Error>;

/// Why an operation on the store failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The view is not allowed to wait for this tier. Repeat the read on a thread that may block.
    #[error("the read needs a slower tier")]
    WouldBlock(SlowTier),

    /// The read asks about a time before this watermark, so its history may be garbage collected.
    #[error("the history before {} has been collected", .0.0)]
    Compacted(Timestamp),

    /// The archive cannot be reached. The store is intact, and only operations that need the
    /// archive fail.
    #[error("the archive is unavailable: {0}")]
    ArchiveDown(String),

    /// A segment is missing or damaged. Only operations that need this segment fail.
    #[error("the archive's segment {0} {1}")]
    Segment(SegmentId, String),

    /// The disk is full. The call changed nothing, and can be repeated once there is free space.
    #[error("{0}")]
    DiskFull(rocksdb::Error),

    /// RocksDB failed for another reason.
    #[error("{0}")]
    Disk(rocksdb::Error),

    /// Stored or applied data breaks one of the store's invariants.
    #[error("damaged data: {0}")]
    Damaged(&'static str),

    /// The data was written by a later release.
    #[error("{what} has format {found}, but this release reads formats up to {known}")]
    NewerFormat { what: &'static str, found: u64, known: u64 },
}

impl Error {
    /// Refuses data that a later release wrote.
    pub fn check_format(what: &'static str, found: u64, known: u64) -> Result<()> {
        if found > known { Err(Error::NewerFormat { what, found, known }) } else { Ok(()) }
    }

    /// Returns whether the store's own files no longer hold what was written to them.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Disk(error) => Self::is_corruption(error),
            error => matches!(error, Self::Damaged(_)),
        }
    }

    /// Returns whether a file is missing, fails its checksums, or has an unreadable sector.
    pub fn is_corruption(error: &rocksdb::Error) -> bool {
        let says = |words| error.as_ref().contains(words);
        error.kind() == rocksdb::ErrorKind::Corruption
            || says("No such file or directory")
            || (says("While pread") && says("Input/output error"))
    }

    /// Returns whether the disk is full. RocksDB's C API reports this only in the message's text.
    pub fn is_lack_of_space(error: &rocksdb::Error) -> bool {
        error.as_ref().contains("No space left on device")
    }
}

impl From<rocksdb::Error> for Error {
    fn from(error: rocksdb::Error) -> Self {
        if Self::is_lack_of_space(&error) { Self::DiskFull(error) } else { Self::Disk(error) }
    }
}

/// The slow tier that a read has to wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlowTier {
    /// RocksDB, or a long computation in RAM.
    Disk,
    /// The archive.
    Archive,
}
