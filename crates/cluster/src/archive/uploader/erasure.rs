//! Replaces the segments that have erased values with copies that do not.
//!
//! Every segment is read, because one can still have versions that are past their retention, and
//! nothing records whose those are.

use std::sync::atomic::Ordering::Relaxed;

use asofkv_replication::{Result, Wire};
use asofkv_store::{Segment, SegmentId, Store, Timestamp};
use tokio::time::Instant;

use super::Uploader;

/// One pass over the archive.
pub(super) struct Rewrite {
    /// The leader's store had been erased up to this time when the pass began. So no segment that is
    /// packed later has those values.
    through: Timestamp,
    /// The last segment that was examined, or `None` once all have been.
    examined: Option<SegmentId>,
    /// No segment from this id on has to be examined.
    end: SegmentId,
    /// The originals that are still in the manifest, each with its copy.
    replaced: Vec<[SegmentId; 2]>,
}

impl Uploader<'_> {
    /// Takes one step. Returns whether the next can follow at once.
    pub(super) async fn erase(&mut self) -> Result<bool> {
        let (store, end) = (self.group.replica().state().store.clone(), self.next_id());
        let through = store.erased_through();
        if self.rewrite.is_none()
            && store.unfinished_erasures() > 0
            && through.0 > self.archive.erased_through.load(Relaxed)
        {
            let examined = Some(SegmentId::default());
            self.rewrite = Some(Rewrite { through, examined, end, replaced: Vec::new() });
        }
        drop(store);
        match &self.rewrite {
            None => Ok(false),
            Some(_) if !self.is_settled => Ok(false),
            Some(Rewrite { examined: Some(last), end, .. }) => self.examine_next(*last, *end).await,
            Some(Rewrite { replaced, .. }) if !replaced.is_empty() => {
                self.remove_originals(replaced.clone()).await.map(|()| false)
            }
            Some(Rewrite { through, .. }) => {
                if self.pending_deletes.is_empty() && Instant::now() < self.next_listing {
                    self.archive.erased_through.fetch_max(through.0, Relaxed);
                    self.rewrite = None;
                }
                Ok(false)
            }
        }
    }

    async fn examine_next(&mut self, last: SegmentId, end: SegmentId) -> Result<bool> {
        let next = self.group.replica().with_store(move |store| store.segment_after(last)).await?;
        let (next, mut replaced) = (next.filter(|segment| segment.id < end), None);
        if let Some(segment @ Segment { id: original, .. }) = next {
            let (bytes, copy) = (self.bucket.get(original, segment.bytes).await?, self.next_id());
            let erase = move |store: &Store| store.erase_from_segment(&segment, &bytes, copy);
            if let Some(packed) = self.group.replica().with_store(erase).await? {
                if !self.add(packed).await? {
                    return Ok(false);
                }
                replaced = Some([original, copy]);
            }
        } else {
            // An earlier leader may have left an upload that it never committed.
            self.next_listing = Instant::now();
        }
        if let Some(rewrite) = &mut self.rewrite {
            rewrite.examined = next.map(|segment| segment.id);
            rewrite.replaced.extend(replaced);
        }
        Ok(true)
    }

    /// Removes the originals once no member reads them any more.
    async fn remove_originals(&mut self, replaced: Vec<[SegmentId; 2]>) -> Result<()> {
        let statuses = self.statuses.get();
        let adopted_by = |id| SegmentId::from_required(statuses.live.get(id)?.adopted_segment).ok();
        let membership = self.group.membership();
        let adopted = membership.nodes().map(|(id, _)| adopted_by(id)).min().flatten();
        let adopted = adopted.unwrap_or_default();
        let next = self.group.replica().with_store(move |it| it.segment_after(adopted)).await?;
        let last_copy = replaced.last().map(|&[_, copy]| copy);
        if next.is_some_and(|unadopted| Some(unadopted.id) <= last_copy) {
            return Ok(());
        }
        let originals = Vec::from_iter(replaced.iter().map(|&[original, _]| original));
        if self.commit(None, originals.clone()).await? {
            self.schedule_deletes(originals);
            self.rewrite.iter_mut().for_each(|rewrite| rewrite.replaced.clear());
        }
        Ok(())
    }
}
