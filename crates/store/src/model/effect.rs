//! Effects: the changes that can be applied to a store.

use super::key::{Db, Key};
use super::segment::{Segment, SegmentId};
use super::time::Timestamp;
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

/// An [`Effect`], or a change that only a store that may evict keys needs.
#[derive(Debug)]
#[non_exhaustive]
pub enum Mutation<'a> {
    Effect(Effect<'a>),
    Put(Put<'a>),
    /// Adds bytes to a part of the *staged changes*, or starts the next part. Parts are numbered
    /// from zero. They are invisible, but are written behind and exported like versions.
    Stage {
        part: u64,
        bytes: &'a [u8],
    },
    /// Drops all the staged changes, whether or not they were used.
    DiscardStaged,
}

/// Like [`Effect::Put`], with more than the version.
#[derive(Debug)]
#[non_exhaustive]
pub struct Put<'a> {
    pub key: Key<'a>,
    pub version: Version<'a>,
    /// The [end of life](Version::end_of_life) of the key's previous version, or any time in the
    /// past if the key is not alive. Without it, the store has to read the disk if the key is cold.
    pub previous_end: Option<Timestamp>,
    /// The [new members](crate::chunks::encode_new) of a chunked string.
    pub chunks: &'a [u8],
    /// The part of the staged changes with which the version's record continues. That lets a
    /// version with very many changes be applied in short steps.
    pub staged_part: Option<u64>,
}

impl<'a> Put<'a> {
    pub fn new(key: Key<'a>, version: Version<'a>) -> Self {
        Self { key, version, previous_end: None, chunks: &[], staged_part: None }
    }
}

impl<'a> From<Effect<'a>> for Mutation<'a> {
    fn from(effect: Effect<'a>) -> Self {
        Self::Effect(effect)
    }
}

impl<'a> Mutation<'a> {
    pub(crate) fn key(&self) -> Option<Key<'a>> {
        match self {
            Self::Effect(Effect::Put(key, _)) | Self::Put(Put { key, .. }) => Some(*key),
            _ => None,
        }
    }

    /// Returns the timestamp of the versions that it makes, if it makes any.
    pub(crate) fn timestamp(&self) -> Option<Timestamp> {
        match self {
            Self::Effect(Effect::Put(_, version) | Effect::Flush(_, version))
            | Self::Put(Put { version, .. }) => Some(version.timestamp),
            _ => None,
        }
    }
}
