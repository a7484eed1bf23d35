//! The names that earlier releases exported, as aliases of the current ones.

use crate::{ArchiveCandidates, CollectionHeader, HistoryCursor, Key, PREFETCH_KEYS};
use crate::{PackedSegment, Result, SegmentId, Store, Timestamp, Version, View, WriteBehindBatch};

/// The former name of [`WriteBehindBatch`].
#[deprecated(note = "renamed to `WriteBehindBatch`")]
pub type Cut<'a> = WriteBehindBatch<'a>;

/// The former name of [`CollectionHeader`].
#[deprecated(note = "renamed to `CollectionHeader`")]
pub type Anchor<'a> = CollectionHeader<'a>;

/// The former name of [`ArchiveCandidates`].
#[deprecated(note = "renamed to `ArchiveCandidates`")]
pub type Due = ArchiveCandidates;

/// The former name of [`PackedSegment`].
#[deprecated(note = "renamed to `PackedSegment`")]
pub type Packed = PackedSegment;

/// The former name of [`HistoryCursor`].
#[deprecated(note = "renamed to `HistoryCursor`")]
pub type Sweep<'a> = HistoryCursor<'a>;

// This is a re-export because `use Reach::Disk` would not compile with a type alias. The compiler
// does not warn about deprecated re-exports.
#[deprecated(note = "renamed to `SlowTier`")]
pub use crate::SlowTier as Reach;

/// The former name of [`PREFETCH_KEYS`].
#[deprecated(note = "renamed to `PREFETCH_KEYS`")]
pub const WARMED_KEYS: usize = PREFETCH_KEYS;

impl Store {
    #[deprecated(note = "renamed to `begin_write_behind`")]
    pub fn cut(&self) -> WriteBehindBatch<'_> {
        self.begin_write_behind()
    }

    #[deprecated(note = "renamed to `begin_write_behind_with`")]
    pub fn cut_while<T>(&self, hold_still: impl FnOnce() -> T) -> (WriteBehindBatch<'_>, T) {
        self.begin_write_behind_with(hold_still)
    }

    #[deprecated(note = "renamed to `collect_garbage`")]
    pub fn collect(&self) -> Result<bool> {
        self.collect_garbage()
    }

    #[deprecated(note = "renamed to `obsolete_segments`")]
    pub fn spent_segments(&self, limit: usize) -> Result<Vec<SegmentId>> {
        self.obsolete_segments(limit)
    }
}

impl WriteBehindBatch<'_> {
    #[deprecated(note = "renamed to `staged`")]
    pub fn in_parts_of(self, bytes: usize) -> Self {
        self.staged(bytes)
    }
}

impl Version<'_> {
    #[deprecated(note = "renamed to `collection_header`")]
    pub fn anchor(&self) -> Option<CollectionHeader<'_>> {
        self.collection_header()
    }

    #[deprecated(note = "renamed to `end_of_life`")]
    pub fn dies_at(&self) -> Timestamp {
        self.end_of_life()
    }
}

impl<'a> View<'a> {
    #[deprecated(note = "renamed to `non_blocking`")]
    pub fn quick(self) -> Self {
        self.non_blocking()
    }

    #[deprecated(note = "renamed to `prefetch`")]
    pub fn warm<'k>(&self, keys: impl Iterator<Item = Key<'k>>) {
        self.prefetch(keys);
    }

    #[deprecated(note = "renamed to `history_cursor`")]
    pub fn sweep(&self) -> Result<HistoryCursor<'a>> {
        self.history_cursor()
    }

    #[deprecated(note = "renamed to `version_with_cursor`")]
    pub fn standing(
        &self,
        key: Key<'_>,
        cursor: &mut HistoryCursor<'_>,
    ) -> Result<Option<Version<'static>>> {
        self.version_with_cursor(key, cursor)
    }
}
