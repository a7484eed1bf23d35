//! The RAM tier: a chain for each resident key, found by name or walked in scan order.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_skiplist::SkipSet;
use parking_lot::Mutex;

use crate::chain::{Chain, Pin};
use crate::{Db, Hash, Key, OwnedKey, Result, ScanPosition, Timestamp, Version};

/// What a resident key costs beside its name and versions: its places in the two indexes, its
/// chain and its hash.
const KEY_OVERHEAD_BYTES: usize = 240;
/// A slot, its share of the chain's spare room, and the allocator's rounding.
const VERSION_OVERHEAD_BYTES: usize = 48;

/// A version as a chain holds it.
pub struct Slot {
    pub timestamp: Timestamp,
    pub record: Box<[u8]>,
}

impl Slot {
    pub fn of(version: &Version<'_>) -> Self {
        Self { timestamp: version.timestamp, record: version.record().into() }
    }

    pub fn version(&self) -> Result<Version<'_>> {
        Version::decode(self.timestamp, &self.record)
    }

    pub fn bytes(&self) -> usize {
        VERSION_OVERHEAD_BYTES + self.record.len()
    }
}

/// How many of the slots are at or before `time`.
pub fn count_through(slots: &[Slot], time: Timestamp) -> usize {
    match slots.last() {
        Some(head) if head.timestamp <= time => slots.len(),
        _ => slots.partition_point(|slot| slot.timestamp <= time),
    }
}

pub struct Resident {
    chain: Chain<Slot>,
    /// The hash that the newest written-behind version follows, which spares a disk read when
    /// the next one is hashed.
    pub stored_head_follows: Mutex<Hash>,
}

#[derive(Default)]
pub struct Ram {
    residents: papaya::HashMap<OwnedKey, Resident, ahash::RandomState>,
    scan_order: SkipSet<(Db, ScanPosition, Option<OwnedKey>)>,
    /// Every key that has left RAM was dead by this time.
    retired_through: AtomicU64,
    versions: AtomicUsize,
    bytes: AtomicUsize,
}

impl Ram {
    pub fn pin(&self) -> PinnedRam<'_> {
        PinnedRam { ram: self, residents: self.residents.guard(), chains: Pin::new() }
    }

    pub fn versions(&self) -> usize {
        self.versions.load(Relaxed)
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// Whether a key that was just found absent from RAM may have been alive at `time`.
    pub fn may_have_retired_since(&self, time: Timestamp) -> bool {
        time.0 < self.retired_through.load(SeqCst)
    }

    pub fn note_retirements_through(&self, time: Timestamp) {
        self.retired_through.fetch_max(time.0, SeqCst);
    }

    /// The resident keys of `db` from a position on, dead ones included.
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

    fn subtract(&self, slots: &[Slot], other_bytes: usize) {
        self.versions.fetch_sub(slots.len(), Relaxed);
        self.bytes.fetch_sub(other_bytes + slots.iter().map(Slot::bytes).sum::<usize>(), Relaxed);
    }
}

/// Access to the RAM tier. Nothing that it returns is freed while it lives, so keep it briefly.
pub struct PinnedRam<'a> {
    ram: &'a Ram,
    residents: papaya::LocalGuard<'a>,
    chains: Pin,
}

impl PinnedRam<'_> {
    pub fn resident(&self, key: Key<'_>) -> Option<(&OwnedKey, &Resident)> {
        self.ram.residents.get_key_value(&key, &self.residents)
    }

    pub fn slots<'a>(&'a self, resident: &'a Resident) -> &'a [Slot] {
        resident.chain.items(&self.chains)
    }

    pub fn head<'a>(&'a self, resident: &'a Resident) -> &'a Slot {
        let slots = self.slots(resident);
        &slots[slots.len() - 1]
    }

    pub fn insert(&self, key: OwnedKey, first: Slot, follows: Hash) {
        self.ram.add(1, first.bytes() + key_bytes(&key));
        self.ram.scan_order.insert(scan_entry(&key));
        let resident = Resident { chain: Chain::new(first), stored_head_follows: follows.into() };
        self.ram.residents.insert(key, resident, &self.residents);
    }

    pub fn push(&self, resident: &Resident, slot: Slot) {
        self.ram.add(1, slot.bytes());
        resident.chain.push(slot, &self.chains);
    }

    /// Drops the versions that a newer one had replaced by `time`.
    pub fn drop_superseded(&self, resident: &Resident, time: Timestamp) {
        let slots = self.slots(resident);
        let superseded = &slots[..count_through(slots, time).saturating_sub(1)];
        if !superseded.is_empty() {
            self.ram.subtract(superseded, 0);
            resident.chain.drop_oldest(superseded.len(), &self.chains);
        }
    }

    pub fn remove(&self, key: &OwnedKey) {
        self.ram.scan_order.remove(&scan_entry(key));
        if let Some(resident) = self.ram.residents.remove(key, &self.residents) {
            self.ram.subtract(self.slots(resident), key_bytes(key));
        }
    }

    /// Hands what was dropped over to be freed, and frees what is due.
    pub fn reclaim(self) {
        papaya::Guard::flush(&self.residents);
        self.chains.reclaim();
    }
}

fn scan_entry(key: &OwnedKey) -> (Db, ScanPosition, Option<OwnedKey>) {
    let Key { db, name } = key.as_key();
    (db, ScanPosition::of(name), Some(key.clone()))
}

fn key_bytes(key: &OwnedKey) -> usize {
    KEY_OVERHEAD_BYTES + key.as_bytes().len()
}
