//! The store's methods for erasure.

use std::sync::atomic::Ordering::SeqCst;

use super::Store;
use crate::archive::{PackedSegment, without_erased};
use crate::erase::Eraser;
use crate::model::{Effect, Erasure, Mutation, Put, Result, Segment, SegmentId, Timestamp};
use crate::model::{Fields, Key, Marks, Method, Op, OwnedKey, Version, VersionNumber};

/// Erasing. [`Erasure`] says how one begins and ends.
impl Store {
    /// Returns how many keys have an erasure whose marker is alive. This never blocks.
    pub fn unfinished_erasures(&self) -> u64 {
        self.erasure_markers.load(SeqCst)
    }

    /// Removes what the erasures up to `through` cover from RAM and from every file of the store,
    /// which rewrites them all. Returns false if it has to wait, for example for a write-behind batch
    /// or an export. Call it again after a pause.
    pub fn erase(&self, through: Timestamp) -> Result<bool> {
        if self.written_through() < through || self.has_staged_changes() {
            return Ok(self.erased_through() >= through);
        }
        let Self { ram, disk, flusher, visibility, erasure_progress: progress, .. } = self;
        self.block_cache.clear();
        self.collection_cache.clear();
        Eraser { ram, disk, flusher, visibility, progress }
            .run(through, || self.view().long_lived())
    }

    /// Returns the time up to which [`Store::erase`] is done. This never blocks.
    pub fn erased_through(&self) -> Timestamp {
        self.disk.counters().erased_through
    }

    /// Copies a segment under a new id, without what the unfinished erasures cover. Returns `None` if
    /// it has none of that. Remove the original once every store has adopted the copy.
    pub fn erase_from_segment(
        &self,
        segment: &Segment,
        bytes: &[u8],
        id: SegmentId,
    ) -> Result<Option<PackedSegment>> {
        let view = self.view().long_lived();
        without_erased((segment, bytes), id, |key| view.unfinished_erasure_of(key))
    }

    /// Begins erasures that took place after this store's log time, as if they were just after it.
    /// It is for a restored store that is not in use yet. Each key must be listed once.
    pub fn begin_later_erasures(&self, erasures: &[Erasure]) -> Result<()> {
        let (view, time, mut versions) = (self.view().long_lived(), self.time().next(), Vec::new());
        for Erasure { key, writer, user, .. } in erasures {
            let next_version = |key: Key<'_>, op, value, method| -> Result<_> {
                let last = view.last_write(key)?;
                let last = last.filter(|last| last.dies_at > view.watermarks().of(key.name));
                let number = last.map_or(VersionNumber::FIRST, |last| last.number.next());
                let created_at = view.alive_as_stored(key)?.map(|alive| alive.created_at);
                let fields =
                    Fields { number, op, created_at, writer, user, value, ..Fields::default() };
                let version = Version::marked(time, fields, Marks { method, ..Marks::default() });
                Ok((OwnedKey::from(key), version))
            };
            let marker = Erasure::marker_of(key.as_key());
            versions.push(next_version(key.as_key(), Op::Del, None, Method::Erasure)?);
            versions.push(next_version(marker.as_key(), Op::Set, Some(b""), Method::Unknown)?);
        }
        self.apply(time, versions.iter().map(|(key, it)| Effect::Put(key.as_key(), it.borrowed())))
    }

    pub(crate) fn count_stored_markers(&self) -> Result<()> {
        let view = self.view().long_lived();
        let count = view.unfinished_erasures(None)?.try_fold(0, |sum, it| it.map(|_| sum + 1))?;
        self.erasure_markers.store(count, SeqCst);
        Ok(())
    }

    /// Applies mutations. A marker is counted before it is visible, and until it is not.
    pub(super) fn counting_markers<'m>(
        &self,
        mutations: Vec<Mutation<'m>>,
        apply: impl FnOnce(Vec<Mutation<'m>>) -> Result<()>,
    ) -> Result<()> {
        let (mut created, mut deleted) = (0, 0);
        for mutation in &mutations {
            if let Mutation::Put(Put { key, version, .. })
            | Mutation::Effect(Effect::Put(key, version)) = mutation
                && Erasure::key_of(*key).is_some()
            {
                deleted += u64::from(version.is_tombstone());
                created += u64::from(version.created_at == version.timestamp);
            }
        }
        if created + deleted == 0 {
            return apply(mutations);
        }
        self.erasure_markers.fetch_add(created, SeqCst);
        apply(mutations)?;
        let less = |count: u64| Some(count.saturating_sub(deleted));
        _ = self.erasure_markers.try_update(SeqCst, SeqCst, less);
        Ok(())
    }
}
