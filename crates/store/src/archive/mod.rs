//! The archive tier: the oldest versions, in immutable segments on slow storage.
//!
//! A store *adopts* a segment by replacing its own copies of the segment's versions with *archive
//! pointers*, which name the block that has them. The pointers and the manifest of segments are on
//! disk, so RAM holds nothing of the archive except a cache.

mod adopt;
mod cache;
mod format;
mod manifest;
mod pack;
mod recall;
mod rewrite;

use std::ops::Range;

pub(crate) use self::adopt::Adopter;
pub(crate) use self::cache::BlockCache;
pub use self::format::find_version_block;
pub(crate) use self::manifest::Manifest;
pub use self::pack::{ArchiveCandidates, PackedSegment};
pub(crate) use self::recall::Recaller;
pub(crate) use self::rewrite::without_erased;
use crate::model::{Error, Result, SegmentId};

/// The storage that holds the segments, such as an object store. The store only reads from it.
///
/// The caller uploads and deletes segments, and replicates the effects that record this:
///
/// ```text
/// one store:     due_for_archive ─► pack ─► (the caller uploads it, and replicates the effect)
/// every store:   Effect::AddSegment ─► next_to_adopt ─► (the caller downloads it) ─► adopt
/// one store:     obsolete_segments ─► (replicated) ─► Effect::RemoveSegment
/// ```
pub trait Archive {
    /// Reads a byte range of a segment. It must return within a bounded time, and fail only with
    /// [`Error::ArchiveDown`] or [`Error::Segment`].
    fn read(&self, segment: SegmentId, range: Range<u64>) -> Result<Vec<u8>>;

    /// Called when data that was read turns out to be damaged. The reader gets the error too.
    fn note_damage(&self, _: &Error) {}
}
