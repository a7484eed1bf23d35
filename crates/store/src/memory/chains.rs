//! The version chains of the resident keys, by id.
//!
//! A key's name and its [`Slot`]s are one allocation. Its label is the key's scan position, the
//! number of its database, and its name.

use parking_lot::Mutex;

use super::epoch_vecs::{CellWriter, EpochGuard, EpochVecs};
use super::key_id::KeyId;
use super::slot::Slot;
use crate::model::{Key, ScanPosition};

/// The chains of a page share a lock for writing, so a page is short.
const PAGE_LEN: usize = 1024;
const POSITION_BYTES: usize = ScanPosition::BITS as usize / 8;

/// A key in RAM, with the versions that it had when it was looked up.
#[derive(Clone, Copy)]
pub struct ResidentKey<'a> {
    pub id: KeyId,
    /// The versions, oldest first. There is always at least one.
    pub slots: &'a [Slot],
    label: &'a [u8],
}

impl<'a> ResidentKey<'a> {
    #[inline]
    pub fn key(self) -> Key<'a> {
        Key::of_bytes(self.key_bytes())
    }

    /// Returns the key as [`OwnedKey::as_bytes`](crate::OwnedKey::as_bytes) would.
    #[inline]
    pub fn key_bytes(self) -> &'a [u8] {
        &self.label[POSITION_BYTES..]
    }

    pub fn position(self) -> ScanPosition {
        let mut bytes = [0; size_of::<u64>()];
        bytes[..POSITION_BYTES].copy_from_slice(&self.label[..POSITION_BYTES]);
        ScanPosition(u64::from_le_bytes(bytes))
    }

    #[inline]
    pub fn head(self) -> &'a Slot {
        &self.slots[self.slots.len() - 1]
    }
}

#[derive(Default)]
pub struct Chains {
    pages: boxcar::Vec<EpochVecs<Slot>>,
    ids: Mutex<Ids>,
}

#[derive(Default)]
struct Ids {
    /// No key has ever had this id or a later one.
    next: u32,
    free: Vec<KeyId>,
}

impl Chains {
    pub fn len(&self) -> usize {
        let ids = self.ids.lock();
        ids.next as usize - ids.free.len()
    }

    /// Returns a number that is above every id.
    pub fn id_count(&self) -> u32 {
        self.ids.lock().next
    }

    #[inline]
    pub fn get<'a>(&'a self, id: KeyId, guard: &'a EpochGuard) -> Option<ResidentKey<'a>> {
        let (page, index) = id.page_and_index(PAGE_LEN);
        let (label, slots) = self.pages.get(page)?.get(index, guard)?;
        Some(ResidentKey { id, slots, label })
    }

    /// Starts to load the beginning of each of these chains into the CPU cache.
    #[inline]
    pub fn prefetch(&self, ids: &[KeyId]) {
        let cells = ids.iter().map(|id| id.page_and_index(PAGE_LEN));
        let cells = cells.filter_map(|(page, index)| Some((self.pages.get(page)?, index)));
        cells.clone().for_each(|(page, index)| page.prefetch_cell(index));
        cells.for_each(|(page, index)| page.prefetch_block(index));
    }

    pub fn write<'a>(&'a self, id: KeyId, guard: &'a EpochGuard) -> CellWriter<'a, Slot> {
        let (page, index) = id.page_and_index(PAGE_LEN);
        self.pages[page].write(index, guard)
    }

    pub fn insert(
        &self,
        position: ScanPosition,
        key: Key<'_>,
        first: Slot,
        guard: &EpochGuard,
    ) -> KeyId {
        let id = self.unused_id();
        let label = [&position.0.to_le_bytes()[..POSITION_BYTES], &[key.db.number()], key.name];
        self.write(id, guard).set(&label, std::iter::once(first));
        id
    }

    /// Gives an id whose cell has been cleared to a later key.
    pub fn release(&self, id: KeyId) {
        self.ids.lock().free.push(id);
    }

    fn unused_id(&self) -> KeyId {
        let mut ids = self.ids.lock();
        if let Some(id) = ids.free.pop() {
            return id;
        }
        let id = KeyId(ids.next);
        assert!(id < KeyId::MAX, "a store has at most four billion keys in RAM");
        if let (_, 0) = id.page_and_index(PAGE_LEN) {
            self.pages.push(EpochVecs::new(PAGE_LEN));
        }
        ids.next += 1;
        id
    }
}
