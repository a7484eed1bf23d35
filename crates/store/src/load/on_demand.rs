//! Loads cold keys, and the members of collections, for a caller that is about to use them.
//!
//! The disk is read while applies go on. What was read is put in RAM during a short pause of the
//! applier, and only if it is still current. Otherwise it is dropped, since any read can also be
//! answered from the disk.

use parking_lot::Mutex;

use crate::budget::MemoryBudget;
use crate::disk::{Disk, StoredHead, Wait};
use crate::flush::Flusher;
use crate::memory::{
    Applier, HugeKeys, PREFETCH_KEYS, Ram, Slot, Visibility, count_through, evict,
};
use crate::model::{Hash, Key, Result, ScanPosition, Timestamp, Version};
use crate::read::{Lack, SMALL_MEMBERS, View};

/// The parts of the store that loading uses.
pub(crate) struct Loader<'a> {
    pub ram: &'a Ram,
    pub disk: &'a Disk,
    pub applier: &'a Applier,
    pub flusher: &'a Flusher,
    pub visibility: &'a Visibility,
    pub budget: MemoryBudget,
    /// The disk had everything up to this time before the view was taken.
    pub written_through: Timestamp,
    /// Its pin protects the members of the heads that are read.
    pub view: View<'a>,
    /// Large collections are loaded one at a time, which bounds the memory that they take.
    pub large_loads: &'a Mutex<()>,
}

/// A cold key that has been read.
struct Fetched<'k> {
    key: Key<'k>,
    head: Slot,
    previous_hash: Hash,
}

impl Loader<'_> {
    /// Implements [`Store::load`](crate::Store::load).
    pub fn load(&self, keys: &[Key<'_>]) -> Result<()> {
        let (resident, absent): (Vec<_>, Vec<_>) = {
            let ram = self.ram.pin();
            keys.iter().partition(|&&key| ram.resident(key).is_some())
        };
        let mut loaded_bytes = 0;
        for step in absent.chunks(PREFETCH_KEYS) {
            if loaded_bytes < self.budget.load() {
                loaded_bytes += self.load_heads(step)?;
            }
        }
        let mut small =
            resident.into_iter().filter(|&key| self.view.lacks(key) == Some(Lack::Members));
        small.try_for_each(|key| self.load_members(key))
    }

    /// Returns the size of what it has read.
    fn load_heads(&self, keys: &[Key<'_>]) -> Result<usize> {
        let heads = match self.ram.residency.is_complete() {
            true => Vec::from_iter(keys.iter().map(|_| None)),
            false => self.disk.heads(keys)?,
        };
        let (mut fetched, mut bytes) = (Vec::new(), 0);
        for (&key, head) in keys.iter().zip(heads) {
            let is_alive = head.as_ref().is_some_and(|it| self.view.is_alive(key, &it.version));
            self.ram.residency.note_load(is_alive);
            match head {
                Some(head) if bytes < self.budget.load() => {
                    fetched.extend(
                        self.fetch(key, head)?.inspect(|it| bytes += it.head.bytes_alone()),
                    );
                }
                Some(_) => {}
                // This puts the record in RocksDB's cache, where a non-blocking view can find it.
                None => _ = self.disk.dead_key_record(key, Wait::Allowed)?,
            }
        }
        if !fetched.is_empty() {
            self.make_room(bytes);
            self.install(fetched)?;
        }
        Ok(bytes)
    }

    fn fetch<'k>(&self, key: Key<'k>, stored: StoredHead) -> Result<Option<Fetched<'k>>> {
        let StoredHead { version, previous_hash } = stored;
        // The view's pin protects only what was alive at its time.
        if !self.view.is_alive(key, &version) || self.ram.pin().resident(key).is_some() {
            return Ok(None);
        }
        let head = match version.members_header() {
            Some(header) if header.size > SMALL_MEMBERS => Slot::without_members(version, &[])?,
            _ => Slot::loaded(&version, |it| self.view.build_members(key, it, version.timestamp))?,
        };
        Ok(Some(Fetched { key, head, previous_hash }))
    }

    /// Puts heads in RAM, unless they may have been replaced or retired since they were read.
    fn install(&self, fetched: Vec<Fetched<'_>>) -> Result<()> {
        let (ram, _paused) = (self.ram.pin(), self.applier.pause());
        let (time, flushes) = (self.visibility.time(), self.visibility.flushes());
        if self.ram.residency.has_departures_after(self.written_through) {
            return Ok(());
        }
        for Fetched { key, head, previous_hash } in fetched {
            if ram.resident(key).is_none() && flushes.is_alive(key.db, &head.version()?, time) {
                let id = ram.insert(ScanPosition::of(key.name), key, head);
                self.flusher.previous_hashes().set(id, previous_hash);
            }
        }
        Ok(())
    }

    fn make_room(&self, bytes: usize) {
        let limit = self.budget.heads_while_loading().saturating_sub(bytes);
        let huge_keys = if bytes > self.budget.load() { HugeKeys::Evict } else { HugeKeys::Keep };
        if self.ram.head_bytes() > limit {
            evict(
                self.ram,
                self.applier,
                limit.saturating_sub(self.budget.eviction_step()),
                huge_keys,
            );
        }
    }

    /// Implements [`Store::load_large`](crate::Store::load_large).
    pub fn load_large(&self, key: Key<'_>) -> Result<()> {
        let _one_at_a_time = self.large_loads.lock();
        self.ram.residency.set_loading(self.ram.pin().resident(key).map(|resident| resident.id));
        let result = self.load_members(key);
        self.ram.residency.set_loading(None);
        result
    }

    /// Loads the members of a resident key's head, if it lacks them.
    fn load_members(&self, key: Key<'_>) -> Result<()> {
        let head = self.ram.pin().slots_of(key).last().and_then(Slot::collection).cloned();
        let Some(head) = head.filter(|head| !head.is_loaded()) else { return Ok(()) };
        if !self.view.is_alive(key, &Version::decode(head.timestamp, head.record())?) {
            return Ok(());
        }
        let mut members = self.view.build_members(key, &head.header()?, head.timestamp)?;
        self.make_room(members.ram_bytes());

        // The versions that have come meanwhile are applied during the pause.
        let (ram, _paused) = (self.ram.pin(), self.applier.pause());
        let Some(resident) = ram.resident(key) else { return Ok(()) };
        let (through, later) =
            resident.slots.split_at(count_through(resident.slots, head.timestamp));
        let is_current = |slot: &Slot| {
            slot.collection().is_some_and(|it| it.generation == head.generation && !it.is_loaded())
        };
        if through.last().is_some_and(|slot| slot.timestamp == head.timestamp && is_current(slot))
            && later.iter().all(is_current)
        {
            for version in later.iter().filter_map(Slot::collection) {
                members.apply(version.timestamp, &version.header()?, drop)?;
            }
            ram.load_members(resident, members);
        }
        Ok(())
    }
}
