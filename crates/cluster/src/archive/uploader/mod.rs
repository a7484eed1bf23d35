//! The uploader, which runs on the leader. It uploads segments, removes obsolete ones from the
//! manifest, and deletes every segment that the manifest does not list.
//!
//! Deleting is safe for this reason. An upload can be committed only by the leader that made it. A
//! leader first lists the archive, and then commits an empty change. That commit proves that no
//! later leader had uploaded anything, and it decides the leader's own earlier proposals. A listed
//! segment that is not in the manifest then never will be. This stays true even if the leader is
//! later replaced without knowing it.

mod erasure;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::Feature;
use asofkv_replication::{Group, LeaderChange, Result};
use asofkv_store::{PackedSegment, Pin, Segment, SegmentId, Store, Timestamp};
use futures_util::TryStreamExt;
use tokio::time::{Instant, sleep};

use self::erasure::Rewrite;
use super::{Archive, BLOCK_TIMEOUT, Bucket, down};
use crate::gc_pins::GcPins;
use crate::status_exchange::LatestStatuses;

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// How often the archive is listed, to find what an earlier leader's late upload left behind.
const LISTING_INTERVAL: Duration = Duration::from_secs(3600);
/// The shortest delay before a delete. It protects a node that has not yet applied the watermark
/// that made the segment obsolete.
const SHORTEST_GRACE: Duration = Duration::from_secs(5);
const MAX_REMOVALS: usize = 1000;
const MAX_PENDING_DELETES: usize = 10_000;

pub async fn run(
    archive: Arc<Archive>,
    group: Arc<Group>,
    gc_pins: Arc<GcPins>,
    statuses: Arc<LatestStatuses>,
) -> Result<()> {
    let Some(bucket) = &archive.bucket else { return Ok(()) };
    let (me, mut leadership) = (group.node_id(), group.leadership());
    let mut last_id = SegmentId::default();
    loop {
        let leader = leadership.wait_for(|leader| leader.id.node_id == me).await;
        let mut uploader = Uploader {
            archive: &archive,
            group: &group,
            gc_pins: &gc_pins,
            statuses: &statuses,
            rewrite: None,
            bucket,
            term: leader.id.term,
            last_id: &mut last_id,
            is_settled: false,
            pending_deletes: BTreeMap::new(),
            next_listing: Instant::now(),
            next_obsolete_check: Instant::now(),
        };
        while leadership.current().as_ref() == Some(&leader) {
            if archive.uploading.note_round(uploader.round().await).await? == Some(false) {
                sleep(POLL_INTERVAL).await;
            }
        }
        archive.uploading.end();
    }
}

struct Uploader<'a> {
    archive: &'a Archive,
    group: &'a Group,
    gc_pins: &'a GcPins,
    statuses: &'a LatestStatuses,
    /// The erasures that are being carried out in the archive.
    rewrite: Option<Rewrite>,
    bucket: &'a Bucket,
    term: u64,
    last_id: &'a mut SegmentId,
    /// Whether the store's manifest is up to date, with no earlier change that could still commit.
    is_settled: bool,
    /// Segments to delete, each with a log time at which it was known not to be in the manifest.
    pending_deletes: BTreeMap<SegmentId, Timestamp>,
    next_listing: Instant,
    next_obsolete_check: Instant,
}

impl Uploader<'_> {
    /// Returns whether there may be more to upload.
    async fn round(&mut self) -> Result<bool> {
        if !self.is_settled && !self.commit(None, Vec::new()).await? {
            return Ok(false);
        }
        if !self.remove_obsolete().await? {
            return Ok(false);
        }
        // Packing a segment is expensive, so first check that the archive is back.
        if self.archive.uploading.cause().is_some() {
            self.bucket.probe(self.has_segments(), BLOCK_TIMEOUT).await?;
        }
        // A failed delete, for example for lack of permission, must not stop the uploads.
        let deleted = self.delete_unlisted().await;
        let erased = self.erase().await;
        let uploaded = self.is_settled && self.upload().await?;
        deleted.and(erased).map(|has_more| has_more || uploaded)
    }

    /// Returns whether the change is known to have been applied.
    async fn commit(&mut self, added: Option<Segment>, removed: Vec<SegmentId>) -> Result<bool> {
        self.is_settled = false;
        if self.group.commit(self.term, LeaderChange::Manifest { added, removed }).await {
            let replica = self.group.replica().clone();
            self.group.replica().env().run_blocking(move || replica.write_behind()).await?;
            self.is_settled = true;
        }
        Ok(self.is_settled)
    }

    fn has_segments(&self) -> bool {
        self.group.replica().state().store.segments() > 0
    }

    fn next_id(&self) -> SegmentId {
        let serial = self.group.replica().progress().time.0.max(self.last_id.serial + 1);
        SegmentId { term: self.term, serial }
    }

    async fn upload(&mut self) -> Result<bool> {
        if self.bucket.encrypts() && !self.group.features().has(Feature::Encryption) {
            return Err(down("segments cannot be encrypted until the upgrade is finalized").into());
        }
        let (id, age) = (self.next_id(), self.group.replica().state().settings.archive_age);
        let pack = move |store: &Store| match store.due_for_archive(age)? {
            Some(due) => store.pack(id, due),
            None => Ok(None),
        };
        match self.group.replica().with_store(pack).await? {
            Some(packed) => self.add(packed).await,
            None => Ok(false),
        }
    }

    /// Uploads a segment, and returns whether it is known to be in the manifest.
    async fn add(&mut self, PackedSegment { segment, bytes }: PackedSegment) -> Result<bool> {
        let (replica, id) = (self.group.replica(), segment.id);
        // An upload that is not committed leaves an orphan, so a listing is due until the commit.
        *self.last_id = id;
        let next_listing = std::mem::replace(&mut self.next_listing, Instant::now());
        self.bucket.put(id, bytes, self.has_segments()).await?;
        // Check the upload, because an unreadable segment would block every node from adopting
        // later ones.
        let stored = self.bucket.get(id, segment.bytes).await?;
        replica.env().run_blocking(move || Ok(segment.check(&stored)?)).await?;
        if self.commit(Some(segment), Vec::new()).await? {
            self.next_listing = next_listing;
        }
        Ok(self.is_settled)
    }

    /// Returns whether the manifest is settled.
    async fn remove_obsolete(&mut self) -> Result<bool> {
        if Instant::now() < self.next_obsolete_check {
            return Ok(true);
        }
        // The check reads the whole manifest, so it runs less often for a longer one.
        let (replica, segments) =
            (self.group.replica(), self.group.replica().state().store.segments());
        self.next_obsolete_check = Instant::now() + Duration::from_millis(1000 + segments);
        let obsolete = replica.with_store(|store| store.obsolete_segments(MAX_REMOVALS)).await?;
        if obsolete.is_empty() {
            return Ok(true);
        }
        if self.commit(None, obsolete.clone()).await? {
            self.schedule_deletes(obsolete);
        } else {
            self.next_listing = Instant::now();
        }
        Ok(self.is_settled)
    }

    fn schedule_deletes(&mut self, unlisted: Vec<SegmentId>) {
        let now = self.group.replica().progress().time;
        for id in unlisted {
            if self.pending_deletes.len() < MAX_PENDING_DELETES {
                self.pending_deletes.entry(id).or_insert(now);
            } else {
                self.next_listing = self.next_listing.min(Instant::now() + self.grace());
            }
        }
    }

    fn grace(&self) -> Duration {
        if self.rewrite.is_some() {
            return SHORTEST_GRACE;
        }
        (self.group.replica().state().settings.archive_age / 10)
            .clamp(SHORTEST_GRACE, Pin::LIFETIME)
    }

    async fn delete_unlisted(&mut self) -> Result<()> {
        if Instant::now() >= self.next_listing {
            self.next_listing = Instant::now() + LISTING_INTERVAL;
            self.find_orphans().await.inspect_err(|_| self.next_listing = Instant::now())?;
        }
        // A read that began before a segment's removal may still need it.
        let now = self.group.replica().progress().time;
        let before =
            now.minus(self.grace()).min(self.gc_pins.oldest_in_cluster(now).unwrap_or(now));
        let due = self.pending_deletes.iter().filter(|(_, removed_at)| **removed_at < before);
        for id in due.map(|(id, _)| *id).take(MAX_REMOVALS).collect::<Vec<_>>() {
            // If this delete fails, the other segments are tried before it is retried.
            self.pending_deletes.insert(id, now);
            self.bucket.delete(id).await?;
            self.pending_deletes.remove(&id);
        }
        Ok(())
    }

    async fn find_orphans(&mut self) -> Result<()> {
        self.bucket.delete_partial_uploads(self.term).await?;
        let (mut pages, mut orphans) = (Box::pin(self.bucket.list()), Vec::new());
        while orphans.len() <= MAX_PENDING_DELETES
            && let Some(page) = pages.try_next().await?
        {
            let unlisted = move |store: &Store| {
                let mut unlisted = Vec::new();
                for id in page {
                    unlisted.extend((!store.has_segment(id)?).then_some(id));
                }
                Ok(unlisted)
            };
            orphans.extend(self.group.replica().with_store(unlisted).await?);
        }
        orphans.retain(|id| id.term <= self.term);
        if orphans.is_empty() {
            return Ok(());
        }
        if self.commit(None, Vec::new()).await? {
            tracing::info!(
                "{} segment(s) in the archive are not in the manifest, and will be deleted",
                orphans.len()
            );
            self.schedule_deletes(orphans);
        } else {
            self.next_listing = Instant::now();
        }
        Ok(())
    }
}
