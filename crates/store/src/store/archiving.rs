//! The store's methods for the archive.

use std::time::Duration;

use super::Store;
use crate::archive::{Adopter, Archive, ArchiveCandidates, Manifest, PackedSegment, Recaller};
use crate::model::{Key, Result, Segment, SegmentId};

/// Archiving. [`Archive`](crate::Archive) shows the order of these calls.
impl Store {
    /// Selects the version blocks that ended at least `age` ago, if they fill a segment or have
    /// waited long enough for more. Nothing is selected until every applied segment is adopted.
    pub fn due_for_archive(&self, age: Duration) -> Result<Option<ArchiveCandidates>> {
        if self.manifest().has_unadopted_segments()? {
            return Ok(None);
        }
        ArchiveCandidates::select(&self.disk, &self.visibility, age, self.budget.segment())
    }

    /// Builds a segment. Returns `None` if the candidates have all been archived or garbage
    /// collected since they were indexed.
    pub fn pack(
        &self,
        id: SegmentId,
        candidates: ArchiveCandidates,
    ) -> Result<Option<PackedSegment>> {
        candidates.pack(id, &self.disk, &self.flusher, &self.pin())
    }

    /// Returns the oldest segment in the manifest that this store has not adopted.
    pub fn next_to_adopt(&self) -> Result<Option<Segment>> {
        self.manifest().next_to_adopt()
    }

    /// Replaces the local copies of a segment's versions with archive pointers. `bytes` must have
    /// been read back from the archive, which proves that the archive has them.
    ///
    /// Returns false if some of the versions have yet to be written behind, or their keys have yet
    /// to be retired. Call it again after that.
    pub fn adopt(&self, segment: &Segment, bytes: &[u8]) -> Result<bool> {
        let Self { ram, disk, flusher, visibility, .. } = self;
        let is_adopted = Adopter { ram, disk, flusher, visibility }.adopt(segment, bytes)?;
        if self.unfinished_erasures() > 0 {
            self.block_cache.clear();
        }
        Ok(is_adopted)
    }

    /// Returns the last segment that this store has adopted. This never blocks.
    pub fn last_adopted(&self) -> SegmentId {
        self.disk.counters().adopted
    }

    /// Returns the first segment after `id` in the manifest, as far as that has been written behind.
    pub fn segment_after(&self, id: SegmentId) -> Result<Option<Segment>> {
        self.manifest().first_after(id)
    }

    /// Copies all archived versions back to the disk with their hashes, and empties the manifest.
    /// It is for a restored store that is not in use yet, and whose writes have all been written
    /// behind.
    pub fn recall_archive(&self, archive: &dyn Archive) -> Result<()> {
        let Self { disk, flusher, block_cache, .. } = self;
        let view = self.view().long_lived();
        let erased_at = &|key: Key<'_>| view.unfinished_erasure_of(key);
        Recaller { disk, flusher, block_cache, archive, erased_at }.recall_all()
    }

    /// Returns whether the manifest, as far as it has been written behind, lists a segment.
    pub fn has_segment(&self, id: SegmentId) -> Result<bool> {
        self.manifest().lists_on_disk(id)
    }

    /// Returns up to `limit` segments in which no version is visible any more.
    pub fn obsolete_segments(&self, limit: usize) -> Result<Vec<SegmentId>> {
        self.manifest().obsolete_segments(self.pin().watermarks().lowest(), limit)
    }

    pub(super) fn manifest(&self) -> Manifest<'_> {
        Manifest { disk: &self.disk, flusher: &self.flusher, applier: &self.applier }
    }
}
