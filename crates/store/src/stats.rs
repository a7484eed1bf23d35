//! Statistics: how much the store holds, and in which tier.

use crate::archive::BlockCache;
use crate::disk::Disk;
use crate::memory::{Applier, ApplyCounts, Ram};
use crate::model::{Result, Timestamp};
use crate::read::View;

/// The number and size of the versions in each tier. A version counts towards the fastest tier that
/// has it, until it is deleted from all of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub total_versions: u64,
    pub ram_versions: u64,
    pub disk_versions: u64,
    pub archived_versions: u64,
    /// The number of versions that garbage collection has deleted since the store was created.
    pub collected_versions: u64,
    /// The number of deadlines that have passed since the store was opened.
    pub expired_keys: u64,
    pub ram_bytes: u64,
    pub disk_bytes: u64,
    pub archived_bytes: u64,
    pub archive_cache_bytes: u64,
    pub segments: u64,
    /// The highest watermark of any prefix.
    pub watermark: Timestamp,
}

impl Stats {
    pub(crate) fn gather(
        ram: &Ram,
        disk: &Disk,
        applier: &Applier,
        block_cache: &BlockCache,
        view: &View<'_>,
    ) -> Result<Self> {
        let counters = disk.counters();
        let ApplyCounts { appended_versions, ram_versions } = applier.counts(ram);
        let flush_tombstones = counters.flush_tombstones.max(view.final_flush_tombstones());
        let appended_versions = appended_versions.saturating_add(flush_tombstones);
        let total_versions = appended_versions.saturating_sub(counters.collected_versions);
        Ok(Self {
            total_versions,
            ram_versions,
            disk_versions: total_versions
                .saturating_sub(ram_versions)
                .saturating_sub(counters.archived_versions),
            archived_versions: counters.archived_versions,
            collected_versions: counters.collected_versions,
            expired_keys: view.count_expired_keys()?,
            ram_bytes: ram.bytes() as u64,
            disk_bytes: disk.bytes()?,
            archived_bytes: counters.segment_bytes,
            archive_cache_bytes: block_cache.cached_bytes(),
            segments: counters.segments,
            watermark: view.watermarks().highest(),
        })
    }
}
