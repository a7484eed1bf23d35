//! Queries of the manifest, which is the list of the archive's segments.

use crate::disk::{Disk, ManifestEntry};
use crate::flush::Flusher;
use crate::memory::Applier;
use crate::model::{Result, Segment, SegmentId, Timestamp};

/// The manifest as this store knows it: a table on disk, and the changes not yet written behind.
pub(crate) struct Manifest<'a> {
    pub disk: &'a Disk,
    pub flusher: &'a Flusher,
    pub applier: &'a Applier,
}

impl Manifest<'_> {
    /// Returns whether the manifest, as far as it has been written behind, lists a segment.
    pub fn lists_on_disk(&self, id: SegmentId) -> Result<bool> {
        Ok(self.disk.manifest_entry(id)?.is_some())
    }

    /// Like [`Manifest::lists_on_disk`], but also heeds a removal that is not yet written behind.
    pub fn still_lists(&self, id: SegmentId) -> Result<bool> {
        // While a batch is being written, its removals are in neither the backlog nor the table.
        let _no_write_behind = self.flusher.lock();
        let is_removed =
            self.applier.with_backlog(|backlog| backlog.removed_segments.contains(&id));
        Ok(!is_removed && self.lists_on_disk(id)?)
    }

    /// Returns the oldest segment that this store has not adopted.
    pub fn next_to_adopt(&self) -> Result<Option<Segment>> {
        self.first_after(self.disk.counters().adopted)
    }

    /// Returns the first segment whose id is higher than `id`.
    pub fn first_after(&self, id: SegmentId) -> Result<Option<Segment>> {
        let Some(from) = id.next() else { return Ok(None) };
        Ok(self.disk.manifest_entries(from)?.next().transpose()?.map(|entry| entry.segment))
    }

    /// Returns whether any segment has been applied and not yet adopted.
    pub fn has_unadopted_segments(&self) -> Result<bool> {
        let written_through = self.flusher.written_through();
        Ok(self.applier.last_segment_added() > written_through || self.next_to_adopt()?.is_some())
    }

    /// Returns up to `limit` segments in which no version is visible any more.
    pub fn obsolete_segments(
        &self,
        lowest_watermark: Timestamp,
        limit: usize,
    ) -> Result<Vec<SegmentId>> {
        let adopted = self.disk.counters().adopted;
        let mut obsolete = Vec::new();
        for entry in self.disk.manifest_entries(SegmentId::default())? {
            let ManifestEntry { segment, pointers } = entry?;
            let is_unreferenced = segment.id <= adopted && pointers == 0;
            // This also releases a segment that could never be read back, and so was never adopted.
            let is_hidden = segment.through <= lowest_watermark;
            if (is_unreferenced || is_hidden) && obsolete.len() < limit {
                obsolete.push(segment.id);
            }
        }
        Ok(obsolete)
    }
}
