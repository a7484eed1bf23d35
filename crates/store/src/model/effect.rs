//! Changes to the store.

use super::key::{Db, Key};
use super::segment::{Segment, SegmentId};
use super::version::Version;
use super::watermarks::Watermarks;

/// One change to the store. A version comes with its own timestamp.
#[derive(Debug)]
pub enum Effect<'a> {
    Put(Key<'a>, Version<'a>),
    /// Gives every key of a database that is alive, and was not written at this very timestamp,
    /// a copy of this tombstone under its own next number.
    Flush(Db, Version<'a>),
    /// None may go back, or pass the log time.
    Watermarks(Watermarks),
    AddSegment(Segment),
    RemoveSegment(SegmentId),
}

impl<'a> Effect<'a> {
    pub(crate) fn key(&self) -> Option<Key<'a>> {
        if let Self::Put(key, _) = self { Some(*key) } else { None }
    }
}
