//! For each resident key, the hash of the version before the head that is on disk.
//!
//! When that head is superseded, its hash is computed again from this one. Keeping it in RAM saves
//! a disk read for each key of a write-behind batch.

use crate::memory::{KeyId, prefetch};
use crate::model::Hash;

const PAGE_LEN: usize = 256;

/// The hash before a key's first version is all zeroes. A page is allocated only for other hashes,
/// so keys that were written once take no space here.
#[derive(Default)]
pub struct PreviousHashes(Vec<Option<Box<[Hash; PAGE_LEN]>>>);

impl PreviousHashes {
    pub fn get(&self, id: KeyId) -> Hash {
        self.stored(id).copied().unwrap_or_default()
    }

    /// Starts to load a hash into the CPU cache.
    pub fn prefetch(&self, id: KeyId) {
        self.stored(id).into_iter().for_each(|hash| prefetch(hash));
    }

    fn stored(&self, id: KeyId) -> Option<&Hash> {
        let (page, index) = id.page_and_index(PAGE_LEN);
        Some(&self.0.get(page)?.as_ref()?[index])
    }

    pub fn set(&mut self, id: KeyId, hash: Hash) {
        let (page, index) = id.page_and_index(PAGE_LEN);
        if self.0.len() <= page {
            self.0.resize(page + 1, None);
        }
        if self.0[page].is_some() || hash != Hash::default() {
            let empty = || Box::new([Hash::default(); PAGE_LEN]);
            self.0[page].get_or_insert_with(empty)[index] = hash;
        }
    }
}
