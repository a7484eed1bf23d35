//! The keys in RAM: a chain of versions for each, found by name or visited in scan order.
//!
//! A key in RAM is called *resident*, and the newest version in its chain is its *head*. Keys come and
//! go only while the applier is paused, or in the applier itself. Old versions can be dropped at any
//! time, so whoever changes the size of a chain's older part reads the chain under its write lock.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::{Mutex, RwLock};

use super::chains::{Chains, ResidentKey};
use super::collection_version::CollectionVersion;
use super::epoch_vecs::{CACHE_LINE_BYTES, EpochGuard, prefetch};
use super::eviction::Clock;
use super::key_id::KeyId;
use super::name_index::{NameHash, NameIndex};
use super::new_keys::NewKeys;
use super::residency::Residency;
use super::scan_index::ScanIndex;
use super::slot::{Slot, bytes_together, count_through};
use crate::model::{Collection, Db, Key, OwnedKey, ScanPosition, Timestamp};

/// How many keys are prefetched together. The chains of this many fit in the L1 cache.
pub const PREFETCH_KEYS: usize = 32;
/// How much of a record is prefetched if all of it will be read. The processor fetches the rest of
/// a longer one by itself.
pub const PREFETCH_BYTES: usize = 384;
/// How many keys a scan reads each time that it locks the scan index.
const SCAN_STEP_KEYS: usize = 16;

/// What a resident key costs besides its name and versions: its entries in the indexes, its chain's
/// header, and the hash that precedes its head.
const KEY_OVERHEAD_BYTES: usize = 96;

#[derive(Default)]
pub struct Ram {
    chains: Chains,
    by_name: NameIndex,
    by_position: [RwLock<ScanIndex>; Db::COUNT + 1],
    pub new_keys: NewKeys,
    pub residency: Residency,
    pub clock: Clock,
    /// Every key that has been retired was dead by this time.
    retired_through: AtomicU64,
    /// Rises before and after each batch of retirements is written, so it is odd during one.
    retirement_steps: AtomicU64,
    versions: AtomicUsize,
    bytes: AtomicUsize,
    /// The part of `bytes` that demotion cannot free while the keys are alive.
    head_bytes: AtomicUsize,
    /// Large collections that have left their chains, kept here for demotion to free. Otherwise the
    /// last reader of one would have to free it, perhaps on a network thread.
    dropped: Mutex<Vec<Arc<CollectionVersion>>>,
}

impl Ram {
    pub fn keys(&self) -> usize {
        self.chains.len()
    }

    pub(super) fn id_count(&self) -> u32 {
        self.chains.id_count()
    }

    /// Gives access to the chains. This is an epoch guard, and not a GC [`Pin`](crate::Pin).
    pub fn pin(&self) -> PinnedRam<'_> {
        PinnedRam { ram: self, guard: EpochGuard::new() }
    }

    pub fn versions(&self) -> usize {
        self.versions.load(Relaxed)
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn head_bytes(&self) -> usize {
        self.head_bytes.load(Relaxed)
    }

    /// Returns whether a key that was just found to have no head may have been alive at `time`.
    pub fn may_have_retired_since(&self, time: Timestamp) -> bool {
        time.0 < self.retired_through.load(SeqCst)
    }

    pub fn note_retirements_through(&self, time: Timestamp) {
        self.retired_through.fetch_max(time.0, SeqCst);
    }

    /// Writes a batch of retirements to the disk. The caller must hold the flusher's lock.
    pub fn while_retiring<T>(&self, write: impl FnOnce() -> T) -> T {
        self.retirement_steps.fetch_add(1, SeqCst);
        let written = write();
        self.retirement_steps.fetch_add(1, SeqCst);
        written
    }

    /// Returns a number that changes whenever keys are retired, or `None` while some are.
    pub fn retirement_count(&self) -> Option<u64> {
        Some(self.retirement_steps.load(SeqCst)).filter(|steps| steps.is_multiple_of(2))
    }

    /// Iterates in scan order over the resident keys of `db`, including dead ones, starting at
    /// `from`.
    pub fn scan(
        &self,
        db: Db,
        from: ScanPosition,
    ) -> impl Iterator<Item = (ScanPosition, OwnedKey)> {
        let mut next = Some(from);
        let steps = std::iter::from_fn(move || {
            // While the index is locked, none of its ids can pass to another key.
            let (index, ram) = (self.by_position[db.index()].read(), self.pin());
            let ids;
            (ids, next) = index.page(next?, SCAN_STEP_KEYS);
            let keys = ids.into_iter().filter_map(|id| ram.by_id(id));
            let keys = keys.filter(|resident| resident.position() >= from);
            let mut keys = Vec::from_iter(keys.map(|it| (it.position(), OwnedKey::from(it.key()))));
            keys.sort_unstable();
            Some(keys)
        });
        steps.flatten()
    }

    /// Returns, in order, the wanted keys whose names may not have been written behind yet. No key
    /// before `from` is wanted.
    pub fn unwritten_names(
        &self,
        from: Key<'_>,
        is_wanted: impl Fn(Key<'_>) -> bool,
    ) -> Vec<OwnedKey> {
        let (ram, mut names) = (self.pin(), Vec::new());
        self.new_keys.for_each(from, |id| {
            let key = ram.by_id(id).map(ResidentKey::key);
            names.extend(key.filter(|&key| is_wanted(key)).map(OwnedKey::from));
        });
        names.sort_unstable();
        names
    }

    fn add(&self, versions: usize, bytes: usize) {
        self.versions.fetch_add(versions, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
    }

    /// Updates the totals for the removal of a chain's oldest `count` slots, and sets their large
    /// collections aside to be freed.
    fn subtract(&self, slots: &[Slot], count: usize, other_bytes: usize) {
        let with_next = &slots[..slots.len().min(count + 1)];
        let bytes = bytes_together(with_next) - bytes_together(&with_next[count..]);
        self.versions.fetch_sub(count, Relaxed);
        self.bytes.fetch_sub(bytes + other_bytes, Relaxed);
        for (index, slot) in slots[..count].iter().enumerate() {
            if let Some(large) = slot.collection().filter(|collection| collection.is_large)
                && slots.get(index + 1).is_none_or(|next| next.generation() != slot.generation())
            {
                self.dropped.lock().push(large.clone());
            }
        }
    }

    pub fn free_dropped_collections(&self) {
        let is_unread = |dropped: &mut Arc<CollectionVersion>| Arc::strong_count(dropped) == 1;
        let unread: Vec<_> = self.dropped.lock().extract_if(.., is_unread).collect();
        drop(unread);
    }
}

/// Access to the keys in RAM. No memory that it could reach is freed while it exists, so keep it
/// only briefly.
pub struct PinnedRam<'a> {
    ram: &'a Ram,
    guard: EpochGuard,
}

impl PinnedRam<'_> {
    pub fn residency(&self) -> &Residency {
        &self.ram.residency
    }

    #[inline]
    pub fn resident(&self, key: Key<'_>) -> Option<ResidentKey<'_>> {
        let with_that_name = |id| self.by_id(id).filter(|resident| resident.key() == key);
        self.ram.by_name.find(self.ram.by_name.hash(key), &self.guard, with_that_name)
    }

    #[inline]
    pub fn by_id(&self, id: KeyId) -> Option<ResidentKey<'_>> {
        self.ram.chains.get(id, &self.guard)
    }

    /// Returns a key that has something to be written behind, and so cannot have left RAM.
    pub fn unwritten_key(&self, id: KeyId) -> ResidentKey<'_> {
        self.by_id(id).unwrap_or_else(|| unreachable!("a key leaves RAM only once it is written"))
    }

    /// Returns the key's whole chain, which is empty if the key is not resident.
    #[inline]
    pub fn slots_of(&self, key: Key<'_>) -> &[Slot] {
        self.resident(key).map_or(&[], |resident| resident.slots)
    }

    /// Like [`PinnedRam::slots_of`]. If it `is_use` of the key, it counts against eviction.
    #[inline]
    pub fn read(&self, key: Key<'_>, is_use: bool) -> &[Slot] {
        let Some(resident) = self.resident(key) else { return &[] };
        if is_use && !self.ram.residency.is_complete() {
            self.ram.clock.note_use(resident.id);
        }
        resident.slots
    }

    /// Loads at most [`PREFETCH_KEYS`] keys into the CPU cache, with the first `bytes` of their
    /// heads.
    ///
    /// Reading one key takes several cache misses, each of which waits for the previous one. Doing
    /// each step for many keys at once lets the misses overlap.
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = Key<'k>>, bytes: usize) {
        let (index, mut hashes) = (&self.ram.by_name, [NameHash::default(); PREFETCH_KEYS]);
        let count = hashes.iter_mut().zip(keys).map(|(hash, key)| *hash = index.hash(key)).count();
        hashes[..count].iter().for_each(|&hash| index.prefetch(hash, &self.guard));
        let mut ids = [KeyId::MAX; PREFETCH_KEYS];
        for (id, &hash) in ids.iter_mut().zip(&hashes[..count]) {
            *id = index.find(hash, &self.guard, Some).unwrap_or(KeyId::MAX);
        }
        self.prefetch_ids(&ids[..count], 1, bytes);
    }

    /// Like [`PinnedRam::prefetch`], for each key's newest `versions`.
    pub fn prefetch_ids(&self, ids: &[KeyId], versions: usize, bytes: usize) {
        self.ram.chains.prefetch(ids);
        let mut newest = [&[][..]; PREFETCH_KEYS];
        for (newest, &id) in newest.iter_mut().zip(ids) {
            let slots = self.by_id(id).map_or(&[][..], |resident| resident.slots);
            *newest = &slots[slots.len().saturating_sub(versions)..];
            newest.iter().for_each(|slot| prefetch(slot));
        }
        for slot in newest[..ids.len()].iter().copied().flatten() {
            prefetch_bytes(slot.record(), bytes);
        }
    }

    pub fn insert(&self, position: ScanPosition, key: Key<'_>, first: Slot) -> KeyId {
        self.ram.add(1, first.bytes_alone() + key_bytes(key));
        self.ram.head_bytes.fetch_add(first.bytes_alone() + key_bytes(key), Relaxed);
        let id = self.ram.chains.insert(position, key, first, &self.guard);
        self.ram.clock.admit(id);
        self.ram.by_position[key.db.index()].write().insert(position, id);
        self.ram.by_name.insert(self.ram.by_name.hash(key), id, &self.guard);
        id
    }

    /// Inserts a key whose name the disk may not have.
    pub fn insert_new(&self, key: Key<'_>, first: Slot) -> KeyId {
        let id = self.insert(ScanPosition::of(key.name), key, first);
        self.ram.new_keys.push(key, id);
        id
    }

    pub fn push(&self, resident: ResidentKey<'_>, slot: Slot) {
        self.ram.add(1, slot.bytes());
        let growth = slot.bytes_alone().wrapping_sub(resident.head().bytes_alone());
        if growth != 0 {
            self.ram.head_bytes.fetch_add(growth, Relaxed);
        }
        self.ram.chains.write(resident.id, &self.guard).push(slot);
    }

    /// Gives its members to a head that is not loaded.
    pub fn load_members(&self, resident: ResidentKey<'_>, members: Collection) {
        let _chain = self.ram.chains.write(resident.id, &self.guard);
        let bytes = resident.head().collection().map_or(0, |head| head.load(members));
        self.ram.add(0, bytes);
        self.ram.head_bytes.fetch_add(bytes, Relaxed);
    }

    /// Drops the key's versions that had been superseded by `time`.
    pub fn drop_superseded(&self, id: KeyId, time: Timestamp) {
        if !self.ram.residency.is_loading(id) {
            self.drop_oldest(id, |resident| count_through(resident.slots, time).saturating_sub(1));
        }
    }

    /// Drops the key's versions from before `time`, but never its head.
    pub fn drop_before(&self, key: Key<'_>, time: Timestamp) {
        let count = |resident: ResidentKey<'_>| match resident.key() == key {
            true => count_through(resident.slots, time.previous()).min(resident.slots.len() - 1),
            false => 0,
        };
        if let Some(resident) = self.resident(key).filter(|&resident| count(resident) > 0) {
            self.drop_oldest(resident.id, count);
        }
    }

    fn drop_oldest(&self, id: KeyId, count: impl Fn(ResidentKey<'_>) -> usize) {
        let mut chain = self.ram.chains.write(id, &self.guard);
        if let Some(resident) = self.by_id(id)
            && let count @ 1.. = count(resident)
        {
            self.ram.subtract(resident.slots, count, 0);
            chain.drop_oldest(count);
        }
    }

    pub fn remove(&self, resident: ResidentKey<'_>) {
        let (key, id) = (resident.key(), resident.id);
        self.ram.residency.note_departure(resident.head().timestamp);
        self.ram.by_name.remove(self.ram.by_name.hash(key), id, &self.guard);
        self.ram.by_position[key.db.index()].write().remove(resident.position(), id);
        let mut chain = self.ram.chains.write(id, &self.guard);
        let slots = self.by_id(id).unwrap_or(resident).slots;
        self.ram.head_bytes.fetch_sub(resident.head().bytes_alone() + key_bytes(key), Relaxed);
        self.ram.subtract(slots, slots.len(), key_bytes(key));
        chain.clear();
        drop(chain);
        self.ram.chains.release(id);
    }

    /// Queues what was dropped for freeing, and frees what no reader can see any more.
    pub fn reclaim(self) {
        self.guard.reclaim();
    }
}

/// Returns the memory that a resident key takes besides its versions.
pub fn key_bytes(key: Key<'_>) -> usize {
    KEY_OVERHEAD_BYTES + key.name.len()
}

/// Starts to load the first `count` bytes into the CPU cache.
#[inline]
pub fn prefetch_bytes(bytes: &[u8], count: usize) {
    let bytes = &bytes[..count.min(bytes.len())];
    bytes.iter().step_by(CACHE_LINE_BYTES).chain(bytes.last()).for_each(|byte| prefetch(byte));
}
