//! The coldest tier: versions in immutable segments, somewhere slow.
//!
//! ```text
//!  one store:     due_for_archive ─► pack ─► (the caller uploads it, and replicates the effect)
//!  every store:   Effect::AddSegment ─► next_to_adopt ─► (the caller downloads it) ─► adopt
//!  one store:     spent_segments ─► (replicated) ─► Effect::RemoveSegment
//! ```
//!
//! Adopting a segment swaps the store's own copies for *stubs*, which say which block has them.
//! The stubs and the manifest are on disk, so RAM holds nothing of the archive but a cache.

mod adopt;
mod cache;
mod format;
mod manifest;
mod pack;

use std::ops::Range;

pub(crate) use self::adopt::Adopter;
pub(crate) use self::cache::BlockCache;
pub use self::format::find_version_block;
pub(crate) use self::manifest::Manifest;
pub use self::pack::{ArchiveCandidates, PackedSegment};
use crate::model::{Error, Result, SegmentId};

/// Where the segments are kept.
pub trait Archive {
    /// Fails with [`Error::ArchiveDown`] or [`Error::Segment`], and within a bounded time.
    fn read(&self, segment: SegmentId, range: Range<u64>) -> Result<Vec<u8>>;

    /// Hears that what was read is damaged, which the reader is told too.
    fn note_damage(&self, _: &Error) {}
}
