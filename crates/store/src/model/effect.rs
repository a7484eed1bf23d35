//! Effects: the changes that can be applied to a store.

use super::key::{Db, Key};
use super::segment::{Segment, SegmentId};
use super::version::Version;
use super::watermarks::Watermarks;

/// One change to the store. A version carries its own timestamp.
#[derive(Debug)]
pub enum Effect<'a> {
    /// Appends a version to a key's chain.
    Put(Key<'a>, Version<'a>),
    /// Deletes every live key of a database, as `FLUSHDB` does. Each gets a copy of this tombstone,
    /// with the key's next version number. Keys written at the tombstone's own timestamp are left
    /// alone.
    Flush(Db, Version<'a>),
    /// Replaces the watermarks. No watermark may move back or pass the log time.
    Watermarks(Watermarks),
    /// Adds an uploaded segment to the archive's manifest.
    AddSegment(Segment),
    /// Removes a segment from the archive's manifest.
    RemoveSegment(SegmentId),
}

impl<'a> Effect<'a> {
    pub(crate) fn key(&self) -> Option<Key<'a>> {
        if let Self::Put(key, _) = self { Some(*key) } else { None }
    }
}
