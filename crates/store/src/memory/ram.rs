//! The keys in RAM: a chain of versions for each, found by name or visited in scan order.
//!
//! A key in RAM is called *resident*, and the newest version in its chain is its *head*. Every live
//! key is resident.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_skiplist::SkipSet;
use parking_lot::Mutex;

use super::chain::{Chain, EpochGuard};
use super::slot::{Contents, Slot, bytes_together, count_through};
use crate::model::{Db, Hash, Key, OwnedKey, ScanPosition, Timestamp};

/// How many keys are prefetched together. The chains of this many fit in the L1 cache.
pub const PREFETCH_KEYS: usize = 32;
const CACHE_LINE_BYTES: usize = 64;

/// What a resident key costs besides its name and versions: its entries in the two indexes, its
/// chain, and its hash.
const KEY_OVERHEAD_BYTES: usize = 240;

pub struct ResidentKey {
    chain: Chain<Slot>,
    /// The hash that precedes the newest version on disk. Keeping it here saves a disk read when
    /// the next version is hashed.
    pub hash_before_stored_head: Mutex<Hash>,
}

#[derive(Default)]
pub struct Ram {
    residents: papaya::HashMap<OwnedKey, ResidentKey, ahash::RandomState>,
    scan_order: SkipSet<(Db, ScanPosition, Option<OwnedKey>)>,
    /// The keys that may not yet be in the disk's index of names. Scans by prefix merge the two, so
    /// RAM needs no third index over all keys.
    pub unwritten_names: SkipSet<OwnedKey>,
    /// Every key that has been retired from RAM was dead by this time.
    retired_through: AtomicU64,
    versions: AtomicUsize,
    bytes: AtomicUsize,
    /// The part of `bytes` that demotion cannot free while the keys are alive.
    head_bytes: AtomicUsize,
    /// Large collections that have left their chains, kept here for demotion to free. Otherwise the
    /// last reader of one would have to free it, perhaps on a network thread.
    dropped: Mutex<Vec<Arc<Contents>>>,
}

impl Ram {
    pub fn with_capacity(keys: usize) -> Self {
        let residents = papaya::HashMap::with_capacity_and_hasher(keys, Default::default());
        Self { residents, ..Self::default() }
    }

    pub fn keys(&self) -> usize {
        self.residents.len()
    }
    /// Gives access to the chains. This is an epoch guard, and not a GC [`Pin`](crate::Pin).
    pub fn pin(&self) -> PinnedRam<'_> {
        PinnedRam { ram: self, residents: self.residents.guard(), chains: EpochGuard::new() }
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

    /// Returns whether a key that was just found to be absent from RAM may have been alive at
    /// `time`.
    pub fn may_have_retired_since(&self, time: Timestamp) -> bool {
        time.0 < self.retired_through.load(SeqCst)
    }

    pub fn note_retirements_through(&self, time: Timestamp) {
        self.retired_through.fetch_max(time.0, SeqCst);
    }

    /// Iterates in scan order over the resident keys of `db`, including dead ones, starting at
    /// `from`.
    pub fn scan(
        &self,
        db: Db,
        from: ScanPosition,
    ) -> impl Iterator<Item = (ScanPosition, OwnedKey)> {
        self.scan_order.range((db, from, None)..).map_while(move |entry| match entry.value() {
            (key_db, position, Some(key)) if *key_db == db => Some((*position, key.clone())),
            _ => None,
        })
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
            if let Some(large) = slot.large_contents()
                && slots.get(index + 1).is_none_or(|next| next.generation() != slot.generation())
            {
                self.dropped.lock().push(large.clone());
            }
        }
    }

    pub fn free_dropped_collections(&self) {
        let is_unread = |contents: &mut Arc<Contents>| Arc::strong_count(contents) == 1;
        let unread: Vec<_> = self.dropped.lock().extract_if(.., is_unread).collect();
        drop(unread);
    }
}

/// Access to the keys in RAM. No memory that it could reach is freed while it exists, so keep it
/// only briefly.
pub struct PinnedRam<'a> {
    ram: &'a Ram,
    residents: papaya::LocalGuard<'a>,
    chains: EpochGuard,
}

impl PinnedRam<'_> {
    pub fn resident(&self, key: Key<'_>) -> Option<(&OwnedKey, &ResidentKey)> {
        self.ram.residents.get_key_value(&key, &self.residents)
    }

    /// Looks up at most [`PREFETCH_KEYS`] keys, and loads the first `bytes` of their newest
    /// versions into the CPU cache.
    ///
    /// Reading one key takes several cache misses, each of which waits for the previous one. Doing
    /// each step for many keys at once lets the misses overlap.
    pub fn prefetch<'k>(
        &self,
        keys: impl Iterator<Item = Key<'k>>,
        bytes: usize,
    ) -> Vec<Option<(&OwnedKey, &ResidentKey)>> {
        let found: Vec<_> = keys.map(|key| self.resident(key)).collect();
        let mut chains = [&[][..]; PREFETCH_KEYS];
        for (chain, (_, resident)) in chains.iter_mut().zip(found.iter().flatten()) {
            *chain = self.slots(resident);
        }
        let mut records = [&[][..]; PREFETCH_KEYS];
        // Write-behind, which asks for several cache lines, also reads the previous version.
        let depth = if bytes > CACHE_LINE_BYTES { 2 } else { 1 };
        for back in 1..=depth {
            for (record, chain) in records.iter_mut().zip(chains) {
                *record = chain.len().checked_sub(back).map_or(&[], |at| &chain[at].record);
            }
            prefetch_bytes(records.into_iter(), bytes);
        }
        found
    }

    pub fn slots<'a>(&'a self, resident: &'a ResidentKey) -> &'a [Slot] {
        resident.chain.items(&self.chains)
    }

    /// Returns the key's whole chain, which is empty if the key is not resident.
    pub fn slots_of(&self, key: Key<'_>) -> &[Slot] {
        self.resident(key).map_or(&[], |(_, resident)| self.slots(resident))
    }

    pub fn head<'a>(&'a self, resident: &'a ResidentKey) -> &'a Slot {
        let slots = self.slots(resident);
        &slots[slots.len() - 1]
    }

    pub fn insert(&self, position: ScanPosition, key: OwnedKey, first: Slot, previous_hash: Hash) {
        self.ram.add(1, first.bytes_alone() + key_bytes(&key));
        self.ram.head_bytes.fetch_add(first.bytes_alone() + key_bytes(&key), Relaxed);
        self.ram.scan_order.insert((key.as_key().db, position, Some(key.clone())));
        let resident =
            ResidentKey { chain: Chain::new(first), hash_before_stored_head: previous_hash.into() };
        self.ram.residents.insert(key, resident, &self.residents);
    }

    /// Inserts a key for which the disk has no head.
    pub fn insert_new(&self, key: OwnedKey, first: Slot) {
        self.ram.unwritten_names.insert(key.clone());
        self.insert(ScanPosition::of(key.as_key().name), key, first, Hash::default());
    }

    pub fn push(&self, resident: &ResidentKey, slot: Slot) {
        self.ram.add(1, slot.bytes());
        let growth = slot.bytes_alone().wrapping_sub(self.head(resident).bytes_alone());
        self.ram.head_bytes.fetch_add(growth, Relaxed);
        resident.chain.push(slot, &self.chains);
    }

    /// Drops the versions that had been superseded by `time`.
    pub fn drop_superseded(&self, resident: &ResidentKey, time: Timestamp) {
        self.drop_oldest(resident, count_through(self.slots(resident), time).saturating_sub(1));
    }

    /// Drops the key's versions from before `time`, but never its head.
    pub fn drop_before(&self, key: Key<'_>, time: Timestamp) {
        if let Some((_, resident)) = self.resident(key) {
            let slots = self.slots(resident);
            self.drop_oldest(resident, count_through(slots, time.previous()).min(slots.len() - 1));
        }
    }

    fn drop_oldest(&self, resident: &ResidentKey, count: usize) {
        if count > 0 {
            self.ram.subtract(self.slots(resident), count, 0);
            resident.chain.drop_oldest(count, &self.chains);
        }
    }

    pub fn remove(&self, key: &OwnedKey) {
        let Key { db, name } = key.as_key();
        self.ram.scan_order.remove(&(db, ScanPosition::of(name), Some(key.clone())));
        if let Some(resident) = self.ram.residents.remove(key, &self.residents) {
            let head_bytes = self.head(resident).bytes_alone() + key_bytes(key);
            self.ram.head_bytes.fetch_sub(head_bytes, Relaxed);
            let slots = self.slots(resident);
            self.ram.subtract(slots, slots.len(), key_bytes(key));
        }
    }

    /// Queues what was dropped for freeing, and frees what no reader can see any more.
    pub fn reclaim(self) {
        papaya::Guard::flush(&self.residents);
        self.chains.reclaim();
    }
}

/// Returns the memory that a resident key takes besides its versions.
pub fn key_bytes(key: &OwnedKey) -> usize {
    KEY_OVERHEAD_BYTES + key.as_bytes().len()
}

/// Reads one byte of each cache line in the first `bytes` of each record, which prefetches them
/// without `unsafe`.
pub fn prefetch_bytes<'a>(records: impl Iterator<Item = &'a [u8]>, bytes: usize) {
    let lines = records
        .flat_map(|record| record[..bytes.min(record.len())].iter().step_by(CACHE_LINE_BYTES));
    std::hint::black_box(lines.fold(0, |sum, byte| sum ^ byte));
}
