use super::segment::SegmentId;
use super::time::Timestamp;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The view may not wait for this tier. Ask again on a thread that may block.
    #[error("the read needs a slower tier")]
    WouldBlock(SlowTier),

    /// The read is of a time below this watermark.
    #[error("the history before {} has been collected", .0.0)]
    Compacted(Timestamp),

    /// Only what needs the archive fails; the store is sound.
    #[error("the archive is unavailable: {0}")]
    ArchiveDown(String),

    /// Likewise, only what needs this segment fails.
    #[error("the archive's segment {0} {1}")]
    Segment(SegmentId, String),

    /// The call changed nothing, and can be made again once there is room.
    #[error("{0}")]
    DiskFull(rocksdb::Error),

    #[error("{0}")]
    Disk(rocksdb::Error),

    #[error("damaged data: {0}")]
    Damaged(&'static str),

    #[error("{what} has format {found}, but this release reads formats up to {known}")]
    NewerFormat { what: &'static str, found: u64, known: u64 },
}

impl Error {
    /// Refuses data that a later release wrote.
    pub fn check_format(what: &'static str, found: u64, known: u64) -> Result<()> {
        if found > known { Err(Error::NewerFormat { what, found, known }) } else { Ok(()) }
    }

    /// Whether the store's own files no longer hold what was written to them.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Disk(error) => Self::is_corruption(error),
            error => matches!(error, Self::Damaged(_)),
        }
    }

    /// Whether a file is missing, fails its checksums, or has a sector that cannot be read.
    pub fn is_corruption(error: &rocksdb::Error) -> bool {
        let says = |words| error.as_ref().contains(words);
        error.kind() == rocksdb::ErrorKind::Corruption
            || says("No such file or directory")
            || (says("While pread") && says("Input/output error"))
    }

    /// RocksDB's C interface tells this only in words.
    pub fn is_lack_of_space(error: &rocksdb::Error) -> bool {
        error.as_ref().contains("No space left on device")
    }
}

impl From<rocksdb::Error> for Error {
    fn from(error: rocksdb::Error) -> Self {
        if Self::is_lack_of_space(&error) { Self::DiskFull(error) } else { Self::Disk(error) }
    }
}

/// The slow tier that a read must wait for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlowTier {
    /// Also long work in RAM.
    Disk,
    Archive,
}
