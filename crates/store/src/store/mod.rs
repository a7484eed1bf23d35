//! [`Store`], the crate's entry point.
//!
//! The store owns its parts and has no logic of its own. Each method hands the part that does the
//! work the other parts that it needs.
//!
//! Locks are taken in this order: the garbage collector's, the flusher's, the applier's, and last
//! the one around the watermarks. Point reads take only the last, briefly and shared.

mod archiving;
mod erasing;

use std::path::Path;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::archive::BlockCache;
use crate::audit::{Audit, AuditPage, Scrub};
use crate::budget::MemoryBudget;
use crate::disk::{Disk, Export};
use crate::erase::ErasureProgress;
use crate::flush::{Demoter, Flusher, WriteBehindBatch, move_ended_generation};
use crate::gc::{Effort, GarbageCollector, compact_garbage};
use crate::load::{Loader, StoredOnDisk, WarmUp, load_at_startup};
use crate::memory::{Applier, Pin, Ram, Visibility};
use crate::model::{Db, Effect, Erasure, Key, Mutation, Result, Timestamp};
use crate::options::StoreOptions;
use crate::read::{CollectionCache, FlushListings, PrefixIndex, ReadSources, View};
use crate::sample::{Sampler, SamplingProgress};
use crate::stats::Stats;

/// This many flushes with unwritten tombstones count as a full backlog, which bounds their number.
const FLUSHES_PER_BATCH: usize = 4096;

/// An MVCC key-value store that keeps versions in RAM, in RocksDB and in an archive.
///
/// It can be shared between threads. The [crate's documentation](crate) describes the design.
pub struct Store {
    ram: Ram,
    disk: Disk,
    block_cache: BlockCache,
    budget: MemoryBudget,
    withheld_bytes: AtomicUsize,
    visibility: Visibility,
    applier: Applier,
    flusher: Flusher,
    collector: GarbageCollector,
    collection_cache: CollectionCache,
    flush_listings: FlushListings,
    prefix_index: PrefixIndex,
    warm_up: WarmUp,
    large_loads: Mutex<()>,
    erasure_markers: AtomicU64,
    erasure_progress: ErasureProgress,
    sampling_progress: SamplingProgress,
}

/// Opening, writing and reading.
impl Store {
    /// Opens or creates a store that aims to use `memory_bytes`, RocksDB's buffers included.
    pub fn open(dir: &Path, memory_bytes: usize) -> Result<Self> {
        Self::open_with(dir, StoreOptions::new(memory_bytes))
    }

    /// Like [`Store::open`], with all the options.
    pub fn open_with(dir: &Path, options: StoreOptions) -> Result<Self> {
        let (disk, budget) = (Disk::open(dir, options)?, options.budget);
        let state = disk.state()?.unwrap_or_default();
        let (ram, expiry, previous_hashes) = load_at_startup(&disk, &state)?;
        let collector = GarbageCollector::new(disk.collected()?, state.watermarks.highest());
        let flushes = state.eviction.map(|it| it.flushes).unwrap_or_default();
        let visibility = Visibility::new(state.time, state.watermarks, flushes);
        let store = Self {
            applier: Applier::new(
                expiry,
                disk.staged_changes()?,
                state.time,
                state.appended_versions,
            ),
            flusher: Flusher::new(state.time, visibility.newest_watermarks(), previous_hashes),
            block_cache: BlockCache::new(budget.archive_cache()),
            collection_cache: CollectionCache::default(),
            flush_listings: FlushListings::default(),
            prefix_index: PrefixIndex::default(),
            warm_up: WarmUp::default(),
            large_loads: Mutex::default(),
            erasure_markers: AtomicU64::new(0),
            erasure_progress: ErasureProgress::default(),
            sampling_progress: SamplingProgress::default(),
            withheld_bytes: AtomicUsize::new(0),
            ram,
            disk,
            budget,
            visibility,
            collector,
        };
        store.count_stored_markers().map(|()| store)
    }

    /// Returns what the caller passed to the newest [`WriteBehindBatch::write`] that is stored.
    pub fn saved_state(&self) -> Result<Option<Vec<u8>>> {
        Ok(self.disk.state()?.map(|state| state.caller_state))
    }

    /// Returns the published log time. No version will be added at or before it.
    pub fn time(&self) -> Timestamp {
        self.visibility.time()
    }

    /// Applies effects, which must be in timestamp order, and then publishes them all at once with
    /// `time` as the new log time.
    ///
    /// This never touches the disk, unless keys may be evicted: then a flush reads the deadlines that
    /// have just passed, and an effect on a cold key reads its head. After an error,
    /// the store must not be used again.
    pub fn apply<'a>(
        &self,
        time: Timestamp,
        effects: impl IntoIterator<Item = Effect<'a>>,
    ) -> Result<()> {
        self.apply_mutations(time, effects.into_iter().map(Mutation::from).collect())
    }

    /// Like [`Store::apply`], for all the kinds of [`Mutation`].
    pub fn apply_mutations(&self, time: Timestamp, mutations: Vec<Mutation<'_>>) -> Result<()> {
        let Self { ram, disk, visibility, .. } = self;
        self.counting_markers(mutations, |mutations| {
            self.applier.apply(ram, visibility, time, mutations, StoredOnDisk { disk, visibility })
        })
    }

    /// Returns whether there are [staged changes](Mutation::Stage) that have not been discarded.
    pub fn has_staged_changes(&self) -> bool {
        self.applier.has_staged_changes()
    }

    /// Reads these keys from the disk, so that a [non-blocking](View::non_blocking) view is likely
    /// to answer for them. That is not certain, because other keys may evict them at once.
    ///
    /// It leaves out the members of large collections, which many commands do not need.
    pub fn load(&self, keys: &[Key<'_>]) -> Result<()> {
        self.loader().load(keys)
    }

    /// Returns whether the keys that RAM has lacked lately were all cold, rather than missing.
    pub fn are_absent_keys_cold(&self) -> bool {
        !self.ram.residency.is_complete() && self.ram.residency.are_absent_keys_cold()
    }

    /// Loads the members of large collections whose keys are in RAM. Each may take seconds.
    pub fn load_large(&self, keys: &[Key<'_>]) -> Result<()> {
        keys.iter().try_for_each(|&key| self.loader().load_large(key))
    }

    fn loader(&self) -> Loader<'_> {
        let Self { ram, disk, applier, flusher, visibility, large_loads, .. } = self;
        let written_through = ram.residency.evictable_through();
        let (budget, view) = (self.current_budget(), self.view().long_lived());
        Loader {
            ram,
            disk,
            applier,
            flusher,
            visibility,
            budget,
            written_through,
            view,
            large_loads,
        }
    }

    /// Returns an MVCC snapshot at the published log time.
    pub fn view(&self) -> View<'_> {
        View::new(ReadSources {
            ram: &self.ram,
            disk: &self.disk,
            visibility: &self.visibility,
            applier: &self.applier,
            block_cache: &self.block_cache,
            collection_cache: &self.collection_cache,
            flush_listings: &self.flush_listings,
            prefix_index: &self.prefix_index,
            collected_keys: self.collector.collected_keys(),
            erasure_markers: &self.erasure_markers,
        })
    }

    /// Protects everything that is readable now, including the present, from garbage collection.
    pub fn pin(&self) -> Pin {
        self.visibility.pin()
    }

    /// Returns how many keys of `db` are alive, and how many of those have a TTL. In a store that
    /// may evict keys, this reads the disk, and returns zeroes if that fails.
    pub fn alive_and_expiring(&self, db: Db) -> (usize, usize) {
        let (paused, view) = (self.applier.pause(), self.view());
        let count = view.count_by_index(paused, db, view.time()).ok().flatten().unwrap_or_default();
        (count.alive as usize, count.expiring as usize)
    }
}

/// Writing behind to RocksDB, and freeing RAM.
impl Store {
    /// Returns how many full write-behind batches are waiting. At 1, a batch is due. A caller that
    /// keeps applying well past that exceeds the memory budget.
    pub fn backlog(&self) -> usize {
        let pending_flushes = self.visibility.flushes().len() / FLUSHES_PER_BATCH;
        self.applier.with_backlog(|backlog| backlog.batches_due(self.budget)).max(pending_flushes)
    }

    /// Like [`Store::backlog`], but measures the memory that the waiting versions occupy, and not
    /// the size of the batch that will write them.
    pub fn backlog_in_ram(&self) -> usize {
        self.applier.with_backlog(|backlog| backlog.bytes) / self.budget.write_behind_batch()
    }

    /// Returns how many keys are waiting to be written behind, and an upper bound, in log time, on
    /// how long they have waited.
    pub fn waiting_keys(&self) -> (usize, Duration) {
        self.applier.with_backlog(|backlog| (backlog.keys.len(), self.time().since(backlog.after)))
    }

    /// Returns the log time of the last write-behind batch that was written.
    pub fn written_through(&self) -> Timestamp {
        self.flusher.written_through()
    }

    /// Starts a write-behind batch that holds everything applied since the previous one.
    pub fn begin_write_behind(&self) -> WriteBehindBatch<'_> {
        self.begin_write_behind_with(|| ()).0
    }

    /// Like [`Store::begin_write_behind`], but calls `lock_state` after waiting for other disk
    /// writes, just before the batch's contents are fixed. The caller can lock its own state there,
    /// so that it matches the batch, without holding that lock during the wait.
    pub fn begin_write_behind_with<T>(
        &self,
        lock_state: impl FnOnce() -> T,
    ) -> (WriteBehindBatch<'_>, T) {
        let flushed = self.flusher.lock();
        let locked = lock_state();
        let unwritten = self.applier.take_backlog(&self.ram, &self.visibility);
        let Self { ram, disk, applier, flusher, budget, .. } = self;
        (WriteBehindBatch::new(ram, disk, applier, flusher, *budget, flushed, unwritten), locked)
    }

    /// Lets RocksDB keep history in blob files until the store is closed, which makes compactions
    /// much cheaper. Release 0.1.0 would neither count those files nor compact them.
    pub fn allow_blob_files(&self) {
        self.disk.allow_blob_files();
    }

    /// Lets the store hold more live keys than fit in memory. It then evicts keys that are seldom
    /// read, and loads none when it is opened.
    ///
    /// The next write-behind batch makes this permanent, and changes the store to format 2, which
    /// release 0.1.0 cannot open.
    pub fn allow_eviction(&self) {
        self.applier.move_expiry_to_disk(&self.ram, &self.visibility);
    }

    /// Makes every write-behind batch written so far survive a crash.
    pub fn sync(&self) -> Result<()> {
        self.disk.sync()
    }

    /// Drops dead keys from RAM, and versions that were superseded more than `ram_age` ago. While
    /// memory is short, it drops younger versions too, and evicts keys if that is allowed. While there
    /// is room for every key, it loads cold ones instead. Returns whether work is left for another
    /// call.
    pub fn demote(&self, ram_age: Duration) -> Result<bool> {
        let moved_members = move_ended_generation(&self.disk, &self.flusher, &self.visibility)?;
        let has_more_keys = self.demoter().demote(ram_age)?;
        self.collection_cache.evict_if_unused(self.time());
        Ok(has_more_keys || self.warm_up.step(&self.loader())? || moved_members)
    }

    /// Moves every key that was dead at the last write-behind batch out of RAM now. Calls `expired`
    /// for each that expired, as opposed to being deleted.
    pub fn retire_dead(&self, mut expired: impl FnMut(Key<'_>)) -> Result<()> {
        self.demoter().retire_all(&mut expired)
    }

    fn demoter(&self) -> Demoter<'_> {
        let Self { ram, disk, applier, visibility, flusher, .. } = self;
        Demoter { ram, disk, applier, visibility, flusher, budget: self.current_budget() }
    }

    /// Lowers the limit on the keys in RAM by this much, until the next call. Call it when the process
    /// uses more memory than expected. The next load or demotion evicts the excess.
    pub fn withhold_memory(&self, bytes: usize) {
        self.withheld_bytes.store(bytes, Relaxed);
    }

    fn current_budget(&self) -> MemoryBudget {
        self.budget.withholding(self.withheld_bytes.load(Relaxed))
    }
}

/// Garbage collection.
impl Store {
    /// Takes one short step of garbage collection, and one of freeing what sampling has dropped.
    /// Returns whether there is more to do.
    pub fn collect_garbage(&self) -> Result<bool> {
        let Self { ram, disk, flusher, visibility, sampling_progress: progress, .. } = self;
        let has_more = self.collector.step(ram, disk, flusher, visibility)?;
        let view = self.view().long_lived();
        Ok(Sampler { disk, flusher, visibility, progress, view }.step()? || has_more)
    }

    /// Compacts the tables that have enough garbage, and returns whether there were any. This takes
    /// a long time, but blocks nothing else.
    pub fn reclaim_space(&self, effort: Effort) -> Result<bool> {
        let cold_bytes =
            if self.ram.residency.is_complete() { 0 } else { self.disk.head_bytes()? };
        compact_garbage(&self.disk, &self.flusher, self.head_bytes().max(cold_bytes), effort)
    }
}

/// Verifying and copying.
impl Store {
    /// Returns the page of an audit that starts at `cursor`, which is empty for the first page.
    pub fn audit(&self, audit: &Audit<'_>, cursor: &[u8]) -> Result<AuditPage> {
        self.audit_with_erasures(audit, cursor).map(|(page, _)| page)
    }

    /// Like [`Store::audit`], and also returns the erasures of the page's keys. A version from before
    /// one of those is listed with the hash that it had, and has not been checked.
    pub fn audit_with_erasures(
        &self,
        audit: &Audit<'_>,
        cursor: &[u8],
    ) -> Result<(AuditPage, Vec<Erasure>)> {
        // An audit lists what is stored, so the tombstones of its flushes have to be stored first.
        if !self.demoter().finish_flushes(audit.time.max(audit.pin.watermarks().highest()))? {
            return Ok((AuditPage::empty(cursor)?, Vec::new()));
        }
        let Self { ram, disk, visibility, block_cache, .. } = self;
        let (mut page, erased_keys) =
            audit.page(cursor, ram, disk, visibility, block_cache, self.manifest())?;
        let view = self.view().long_lived().with_archive(audit.archive);
        erased_keys.explain(&mut page, &view).map(|erasures| (page, erasures))
    }

    /// Reads about `max_bytes` more of the store's files, and returns how many bytes it read. If it
    /// meets damage, [`Error::is_damage`](crate::Error::is_damage) is true of the error.
    pub fn scrub(&self, scrub: &mut Scrub, max_bytes: usize) -> Result<usize> {
        scrub.step(&self.disk, max_bytes)
    }

    /// Takes a snapshot of everything that has been written behind, for streaming to another store.
    pub fn export(&self) -> Export<'_> {
        Export::new(&self.disk)
    }
}

/// Statistics.
impl Store {
    /// Returns the number and size of the versions in each tier.
    pub fn stats(&self) -> Result<Stats> {
        Stats::gather(&self.ram, &self.disk, &self.applier, &self.block_cache, &self.view())
    }

    /// Returns the memory that the keys in RAM would take with only their newest versions. This
    /// never blocks.
    pub fn head_bytes(&self) -> u64 {
        self.ram.head_bytes() as u64
    }

    /// Returns the largest [`Store::head_bytes`] that leaves enough memory for the rest of the
    /// store. One that may evict keys stays well below it.
    pub fn head_limit_bytes(&self) -> u64 {
        self.budget.heads() as u64
    }

    /// Returns how many keys are in RAM, including dead ones that have yet to be retired.
    pub fn resident_keys(&self) -> u64 {
        self.ram.keys() as u64
    }

    /// Returns how many keys have been evicted since the store was opened.
    pub fn evictions(&self) -> u64 {
        self.ram.residency.evictions()
    }

    /// Returns the size of RocksDB's live table and blob files.
    pub fn disk_bytes(&self) -> Result<u64> {
        self.disk.bytes()
    }

    /// Returns an upper bound on what RocksDB's memtables will add to its files.
    pub fn unflushed_bytes(&self) -> Result<u64> {
        self.disk.unflushed_bytes()
    }

    /// Returns how many segments the manifest lists. This never blocks.
    pub fn segments(&self) -> u64 {
        self.disk.counters().segments
    }
}
