//! [`View`], the MVCC snapshot, and its point reads.

use std::ops::ControlFlow::Break;
use std::sync::atomic::AtomicU64;

use super::collection_cache::CollectionCache;
use super::flushed::FlushListings;
use super::members::SMALL_MEMBERS;
use super::prefix_index::PrefixIndex;
use crate::archive::{Archive, BlockCache, find_version_block};
use crate::disk::{ArchivePointer, Disk, Extent, VersionBlock, Wait};
use crate::gc::CollectedKeys;
use crate::memory::{
    Applier, PREFETCH_BYTES, Pin, PinnedRam, Ram, Slot, Visibility, count_through,
};
use crate::model::{ChainId, Error, Key, LastWrite, Result, SlowTier, Timestamp, Version};
use crate::model::{PendingFlushes, VersionNumber, Watermarks};

/// An MVCC snapshot: the store as it was at one instant. It holds a GC [`Pin`], so nothing that it
/// can see is garbage collected while it exists.
pub struct View<'a> {
    pub(super) sources: ReadSources<'a>,
    /// This guard lets reads borrow versions from RAM, but no memory is reclaimed while it is held.
    /// It is `None` in a long-lived view.
    ram: Option<PinnedRam<'a>>,
    pub(super) pin: Pin,
    pub(super) flushes: PendingFlushes,
    /// The log time when the pin was taken.
    taken_at: Timestamp,
    /// The instant that the view reads.
    pub(super) time: Timestamp,
    /// An instant that stays readable whatever the watermarks are, because the caller holds an
    /// older pin.
    pinned_time: Timestamp,
    pub(super) may_block: bool,
    archive: Option<&'a dyn Archive>,
}

/// What has to be loaded before RAM can answer for a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lack {
    /// The key is cold, or does not exist. [`Store::load`](crate::Store::load) finds out.
    Key,
    /// The members of a small collection, which [`Store::load`](crate::Store::load) loads.
    Members,
    /// The members of a large one, which [`Store::load_large`](crate::Store::load_large) loads.
    ManyMembers,
}

/// The parts of the store that reads use.
#[derive(Clone, Copy)]
pub(crate) struct ReadSources<'a> {
    pub ram: &'a Ram,
    pub disk: &'a Disk,
    pub visibility: &'a Visibility,
    /// Only counts of keys and reads of recent events use the applier.
    pub applier: &'a Applier,
    pub block_cache: &'a BlockCache,
    pub collection_cache: &'a CollectionCache,
    pub flush_listings: &'a FlushListings,
    pub prefix_index: &'a PrefixIndex,
    pub collected_keys: &'a CollectedKeys,
    /// At least the number of live [markers](crate::Erasure).
    pub erasure_markers: &'a AtomicU64,
}

impl<'a> View<'a> {
    pub(crate) fn new(sources: ReadSources<'a>) -> Self {
        let (time, pin, flushes) = sources.visibility.snapshot();
        Self {
            sources,
            ram: Some(sources.ram.pin()),
            pin,
            flushes,
            taken_at: time,
            time,
            pinned_time: time,
            may_block: true,
            archive: None,
        }
    }

    /// Returns a view of an earlier instant. A view cannot move forward. Reading a key whose
    /// watermark is later than `time` fails with [`Error::Compacted`].
    pub fn rewind(&self, time: Timestamp) -> Self {
        let ram = self.ram.as_ref().map(|_| self.sources.ram.pin());
        Self {
            ram,
            pin: self.pin.clone(),
            flushes: self.flushes.clone(),
            time: time.min(self.time),
            ..*self
        }
    }

    /// Like [`View::rewind`], for a caller that holds a [`Pin`] on this store from `time` or
    /// earlier. The view can read that instant even if the watermarks have passed it since.
    pub fn rewind_pinned(&self, time: Timestamp) -> Self {
        Self { pinned_time: time.min(self.time), ..self.rewind(time) }
    }

    /// Returns the view that was rewound to make this one, or else this one.
    pub(super) fn present(&self) -> Self {
        Self { time: self.pinned_time, ..self.rewind(self.time) }
    }

    /// Returns a view of the log time that this view's watermarks belong to.
    pub(super) fn latest(&self) -> Self {
        Self { time: self.taken_at, ..self.rewind(self.time) }
    }

    #[inline]
    pub(super) fn is_present(&self) -> bool {
        self.time >= self.pinned_time
    }

    /// Makes the view fail with [`Error::WouldBlock`] instead of doing slow work.
    pub fn non_blocking(self) -> Self {
        Self { may_block: false, ..self }
    }

    /// Makes the view copy what it reads instead of borrowing it, so that memory can be reclaimed
    /// between reads. Use it for a view that may be kept for long.
    pub fn long_lived(self) -> Self {
        Self { ram: None, ..self }
    }

    /// Lets the view read from the archive. Otherwise, a read that needs an archive block that is
    /// not cached fails with [`Error::WouldBlock`].
    pub fn with_archive(self, archive: &'a dyn Archive) -> Self {
        Self { archive: Some(archive), ..self }
    }

    pub fn without_archive(self) -> Self {
        Self { archive: None, ..self }
    }

    pub fn time(&self) -> Timestamp {
        self.time
    }

    pub fn watermarks(&self) -> &Watermarks {
        self.pin.watermarks()
    }

    /// Fails with [`Error::WouldBlock`] if the view is non-blocking. Call it before work that may
    /// take long.
    pub fn allow_slow_work(&self) -> Result<()> {
        if self.may_block { Ok(()) } else { Err(Error::WouldBlock(SlowTier::Disk)) }
    }

    /// Loads the first [`PREFETCH_KEYS`](crate::PREFETCH_KEYS) of these keys into the CPU cache
    /// together, which speeds up the reads that follow.
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = Key<'k>>) {
        self.prefetch_versions(keys, 1);
    }

    /// Like [`View::prefetch`], for a caller that will read the values too.
    pub fn prefetch_values<'k>(&self, keys: impl Iterator<Item = Key<'k>>) {
        self.prefetch_versions(keys, PREFETCH_BYTES);
    }

    fn prefetch_versions<'k>(&self, keys: impl Iterator<Item = Key<'k>>, bytes: usize) {
        match &self.ram {
            Some(ram) => ram.prefetch(keys, bytes),
            None => self.sources.ram.pin().prefetch(keys, bytes),
        }
    }

    /// Returns what RAM lacks of a key's newest version. If that is nothing, loading the key cannot
    /// help a read that fails with [`Error::WouldBlock`].
    pub fn lacks(&self, key: Key<'_>) -> Option<Lack> {
        let ram = self.sources.ram.pin();
        let Some(head) = ram.slots_of(key).last() else { return Some(Lack::Key) };
        let size = head.collection().filter(|it| !it.is_loaded())?.header().ok()?.size;
        Some(if size > SMALL_MEMBERS { Lack::ManyMembers } else { Lack::Members })
    }

    /// Returns the key's version that is alive at the view's time. This is the read behind `GET`
    /// and `GET … AT`. In the past, the version may be [blank](Version::is_blank).
    pub fn alive(&self, key: Key<'_>) -> Result<Option<Version<'_>>> {
        self.alive_as_stored(key)?.map(|version| self.assemble(key, version)).transpose()
    }

    /// Like [`View::alive`], but leaves a [chunked](Version::is_chunked) string as it is stored.
    /// [`View::members`] returns its chunks.
    pub fn alive_as_stored(&self, key: Key<'_>) -> Result<Option<Version<'_>>> {
        self.find_alive(key, true)?.map(|stored| self.unless_blank(key, stored)).transpose()
    }

    /// Like [`View::alive_as_stored`]. A read that `is_use` of the key helps to keep it in RAM.
    #[inline]
    pub(super) fn find_alive(&self, key: Key<'_>, is_use: bool) -> Result<Option<Version<'_>>> {
        if self.time < self.watermarks().highest() {
            // This fails if the key's own watermark is later than the view's time.
            self.visibility_floor(key)?;
        }
        let in_ram = match &self.ram {
            Some(ram) => self.newest_in(key, ram.read(key, is_use))?,
            None => self.newest_in(key, self.sources.ram.pin().read(key, is_use))?.into_owned(),
        };
        let newest = match in_ram {
            InRam::Newest(version) => Some(version),
            InRam::NeverWritten => None,
            InRam::Absent => self.newest_below_ram(key, true)?,
            InRam::OnlyLater => self.newest_below_ram(key, false)?,
        };
        Ok(newest.filter(|version| self.is_alive(key, version)))
    }

    /// Returns whether a key is alive, given its newest stored version.
    #[inline]
    pub(crate) fn is_alive(&self, key: Key<'_>, version: &Version<'_>) -> bool {
        self.flushes.is_alive(key.db, version, self.time)
    }

    /// Returns a key's newest version, given its newest stored one.
    pub(super) fn or_flushed<'v>(&self, key: Key<'_>, stored: Version<'v>) -> Version<'v> {
        self.flushes.tombstone(key.db, &stored, self.time).unwrap_or(stored)
    }

    /// Describes the key's newest version, alive or dead. A version that is no longer visible may
    /// or may not be found.
    pub fn last_write(&self, key: Key<'_>) -> Result<Option<LastWrite>> {
        self.last_write_unless_known(key, || Ok(None))
    }

    /// For a key without a head, `known` may supply what its dead-key record says.
    pub(super) fn last_write_unless_known(
        &self,
        key: Key<'_>,
        known: impl FnOnce() -> Result<Option<LastWrite>>,
    ) -> Result<Option<LastWrite>> {
        let is_absent = match self.newest_in(key, self.sources.ram.pin().slots_of(key))? {
            InRam::Newest(version) => return Ok(Some((&self.or_flushed(key, version)).into())),
            InRam::NeverWritten => return Ok(None),
            in_ram => matches!(in_ram, InRam::Absent),
        };
        if is_absent {
            // Both tables have Bloom filters, so looking up a key that never existed is cheap.
            let last = match self.cold_head(key)? {
                Some(head) => Some((&self.or_flushed(key, head)).into()),
                None => match known()? {
                    None => self.sources.disk.dead_key_record(key, self.wait())?.map(|it| it.last),
                    known => known,
                },
            };
            if last.is_none_or(|last| last.timestamp <= self.time) {
                return Ok(last);
            }
        }
        Ok(self.newest(key)?.as_ref().map(LastWrite::from))
    }

    /// For a key with no last write, returns whether it may have been alive after `time` and been
    /// garbage collected since. There are occasional false positives.
    pub fn may_have_collected_since(&self, key: Key<'_>, time: Timestamp) -> Result<bool> {
        if self.visibility_floor(key)? <= time {
            return Ok(false);
        }
        let was_written_later = self.sources.ram.pin().resident(key).is_some()
            || self.cold_head(key)?.is_some()
            || self.sources.disk.dead_key_record(key, self.wait())?.is_some();
        Ok(was_written_later || self.sources.collected_keys.latest_end_of_life(key) > time)
    }

    /// Returns a cutoff for the key: this view cannot see a version whose life ended at or before it.
    /// Fails if the view's time is before the key's watermark.
    pub(super) fn visibility_floor(&self, key: Key<'_>) -> Result<Timestamp> {
        self.visibility_floor_under(self.watermarks().of(key.name))
    }

    pub(super) fn visibility_floor_under(&self, watermark: Timestamp) -> Result<Timestamp> {
        if self.time < watermark && self.time != self.pinned_time {
            return Err(Error::Compacted(watermark));
        }
        Ok(watermark.min(self.time))
    }

    /// Returns the disk tier, or fails if the view is non-blocking.
    pub(super) fn disk(&self) -> Result<&Disk> {
        self.allow_slow_work().map(|()| self.sources.disk)
    }

    fn wait(&self) -> Wait {
        if self.may_block { Wait::Allowed } else { Wait::Forbidden }
    }

    /// Returns whether RAM, as it was just read, may have lacked a key's head.
    pub(super) fn may_have_cold_keys(&self) -> bool {
        !self.sources.ram.residency.is_complete_since(self.taken_at)
    }

    /// Returns the head that the disk has, if RAM may lack it. Read it after RAM and before the
    /// history, because versions move in that direction.
    pub(super) fn cold_head(&self, key: Key<'_>) -> Result<Option<Version<'static>>> {
        if !self.may_have_cold_keys() {
            return Ok(None);
        } else if self.sources.ram.residency.are_absent_keys_cold() {
            self.allow_slow_work()?;
        }
        let head = self.sources.disk.head_version(key, self.wait())?;
        // RocksDB's cache may have a live key, but the caller should load it all the same.
        if head.as_ref().is_some_and(|head| self.is_alive(key, head)) {
            self.allow_slow_work()?;
        }
        Ok(head)
    }

    /// Returns the newest version at the view's time, of a key for which RAM has none so early. It
    /// may return `None` instead of a dead version.
    pub(super) fn newest_below_ram(
        &self,
        key: Key<'_>,
        is_absent: bool,
    ) -> Result<Option<Version<'static>>> {
        match self.cold_head(key)? {
            Some(head) if head.timestamp <= self.time => Ok(Some(head)),
            None if is_absent && !self.sources.ram.may_have_retired_since(self.time) => Ok(None),
            _ => self.newest_in_history(key),
        }
    }

    pub(super) fn newest_in<'s>(&self, key: Key<'_>, chain: &'s [Slot]) -> Result<InRam<'s>> {
        if let Some(newest) = chain[..count_through(chain, self.time)].last() {
            return Ok(InRam::Newest(newest.version()?));
        }
        Ok(match chain.first() {
            None => InRam::Absent,
            Some(oldest) if self.starts_history(key, oldest)? => InRam::NeverWritten,
            Some(_) => InRam::OnlyLater,
        })
    }

    /// Returns whether the view can see no version before this one.
    ///
    /// A version with the number 1 is not proof enough. Numbers restart once the watermark has
    /// passed a key's end of life, and only a view that knows that watermark may rely on the
    /// restart.
    pub(super) fn starts_history(&self, key: Key<'_>, slot: &Slot) -> Result<bool> {
        Ok(slot.version()?.number == VersionNumber::FIRST
            && slot.timestamp <= self.taken_at
            && (slot.timestamp <= self.time || self.watermarks().of(key.name) <= self.time))
    }

    /// Returns the newest version in an extent at the view's time, unless that has ended by then.
    fn newest_in_history(&self, key: Key<'_>) -> Result<Option<Version<'static>>> {
        let found = self.disk()?.extents_after(key.into(), self.time, |_, extent| {
            let extent = Extent::decode(extent)?;
            if extent.starts_at() > self.time {
                return Ok(Break(None));
            }
            self.newest_in_extent(key, extent).map(Break)
        })?;
        Ok(found.flatten())
    }

    pub(super) fn newest_in_extent(
        &self,
        key: Key<'_>,
        extent: Extent<'_>,
    ) -> Result<Option<Version<'static>>> {
        self.with_version_block(key.into(), extent, |version_block| {
            let newest =
                version_block.versions.into_iter().rfind(|(v, _)| v.timestamp <= self.time);
            newest.map(|(version, _)| version.into_owned())
        })
    }

    /// Calls `read` with an extent's versions, which it fetches from the archive if necessary.
    pub(super) fn with_version_block<T>(
        &self,
        chain: ChainId<'_>,
        extent: Extent<'_>,
        read: impl FnOnce(VersionBlock<'_>) -> T,
    ) -> Result<T> {
        let ArchivePointer { block: location, starts_at, .. } = match extent {
            Extent::Block(version_block) => return Ok(read(version_block)),
            Extent::Pointer(pointer) => pointer,
        };
        let block = match (self.sources.block_cache.cached(location), self.archive) {
            (Some(block), _) => block,
            (None, Some(archive)) => self.sources.block_cache.fetch(archive, location)?,
            (None, None) => return Err(Error::WouldBlock(SlowTier::Archive)),
        };
        Ok(read(find_version_block(&block, chain, starts_at)?))
    }
}

/// What RAM knows about a key at a view's time.
pub(super) enum InRam<'a> {
    /// This is the key's newest version at that time.
    Newest(Version<'a>),
    /// The key's visible history starts later.
    NeverWritten,
    /// RAM has only later versions, and the disk may have earlier ones.
    OnlyLater,
    /// The key is not resident.
    Absent,
}

impl InRam<'_> {
    fn into_owned(self) -> InRam<'static> {
        match self {
            Self::Newest(version) => InRam::Newest(version.into_owned()),
            Self::NeverWritten => InRam::NeverWritten,
            Self::OnlyLater => InRam::OnlyLater,
            Self::Absent => InRam::Absent,
        }
    }
}
