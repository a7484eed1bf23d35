//! The hash table that finds a resident key's id by its name. Readers take no lock.
//!
//! It uses linear probing. A bucket is one atomic word with 32 bits of the name's hash and the id,
//! so the table stores no names, and can grow without reading any. It is split into shards that
//! grow separately, which keeps each pause short.

use std::hash::{BuildHasher, Hasher};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use parking_lot::Mutex;

use super::epoch_vecs::{EpochGuard, EpochVecs, prefetch};
use super::key_id::KeyId;
use crate::model::Key;

const SHARDS: usize = 256;
const MIN_BUCKETS: usize = 8;
/// A shard is rebuilt before more than this percentage of its buckets is in use.
const MAX_LOAD_PERCENT: usize = 85;
/// The load of a shard that has just been rebuilt.
const REBUILT_LOAD_PERCENT: usize = 60;

/// These two words cannot be entries, because a tag is never zero.
const EMPTY: u64 = 0;
const REMOVED: u64 = 1;

/// The parts of a name's hash that the table uses.
#[derive(Clone, Copy, Default)]
pub struct NameHash {
    shard: usize,
    /// Decides where probing starts, and tells most other names apart.
    tag: u32,
}

pub struct NameIndex {
    hasher: ahash::RandomState,
    shards: EpochVecs<AtomicU64>,
    /// Writers hold this lock.
    loads: Mutex<[Load; SHARDS]>,
}

/// How many of a shard's buckets are in use.
#[derive(Clone, Copy, Default)]
struct Load {
    entries: usize,
    removed: usize,
}

impl Default for NameIndex {
    fn default() -> Self {
        Self {
            hasher: ahash::RandomState::new(),
            shards: EpochVecs::new(SHARDS),
            loads: Mutex::new([Load::default(); SHARDS]),
        }
    }
}

impl NameIndex {
    #[inline]
    pub fn hash(&self, key: Key<'_>) -> NameHash {
        let mut hasher = self.hasher.build_hasher();
        hasher.write_u8(key.db.number());
        hasher.write(key.name);
        let hash = hasher.finish();
        NameHash { shard: hash as usize % SHARDS, tag: (hash >> 32) as u32 | 1 }
    }

    /// Calls `check` for each id whose name may have this hash, until it returns something.
    #[inline]
    pub fn find<T>(
        &self,
        hash: NameHash,
        guard: &EpochGuard,
        mut check: impl FnMut(KeyId) -> Option<T>,
    ) -> Option<T> {
        for bucket in probe(self.buckets(hash, guard), hash.tag) {
            let word = bucket.load(Acquire);
            if word == EMPTY {
                break;
            } else if tag_of(word) == hash.tag
                && let Some(found) = check(KeyId(word as u32))
            {
                return Some(found);
            }
        }
        None
    }

    /// Starts to load the bucket at which a search begins into the CPU cache.
    #[inline]
    pub fn prefetch(&self, hash: NameHash, guard: &EpochGuard) {
        let buckets = self.buckets(hash, guard);
        prefetch(buckets[start(buckets, hash.tag)..].as_ptr());
    }

    /// Adds the id of a name that is not in the table.
    pub fn insert(&self, hash: NameHash, id: KeyId, guard: &EpochGuard) {
        let load = &mut self.loads.lock()[hash.shard];
        let in_use = load.entries + load.removed + 1;
        if in_use * 100 > self.buckets(hash, guard).len() * MAX_LOAD_PERCENT {
            self.rebuild(hash, load, guard);
        }
        let replaced = place(self.buckets(hash, guard), entry(hash, id));
        load.entries += 1;
        load.removed -= usize::from(replaced == REMOVED);
    }

    pub fn remove(&self, hash: NameHash, id: KeyId, guard: &EpochGuard) {
        let load = &mut self.loads.lock()[hash.shard];
        let buckets = self.buckets(hash, guard);
        let is_the_entry = |bucket: &&AtomicU64| bucket.load(Relaxed) == entry(hash, id);
        let Some(bucket) = probe(buckets, hash.tag).find(is_the_entry) else { return };
        // Moving later entries up instead would let a concurrent search miss one of them.
        bucket.store(REMOVED, Release);
        load.entries -= 1;
        load.removed += 1;
        if buckets.len() > MIN_BUCKETS.max(8 * load.entries) {
            self.rebuild(hash, load, guard);
        }
    }

    #[inline]
    fn buckets<'a>(&'a self, hash: NameHash, guard: &'a EpochGuard) -> &'a [AtomicU64] {
        self.shards.get(hash.shard, guard).map_or(&[], |(_, buckets)| buckets)
    }

    /// Replaces a shard with one that suits its number of entries, and has no removed ones.
    fn rebuild(&self, hash: NameHash, load: &mut Load, guard: &EpochGuard) {
        let len = MIN_BUCKETS.max((load.entries + 1) * 100 / REBUILT_LOAD_PERCENT);
        let rebuilt: Vec<_> = (0..len).map(|_| AtomicU64::new(EMPTY)).collect();
        let words = self.buckets(hash, guard).iter().map(|bucket| bucket.load(Relaxed));
        words.filter(|&word| word > REMOVED).for_each(|word| _ = place(&rebuilt, word));
        self.shards.write(hash.shard, guard).set(&[], rebuilt.into_iter());
        load.removed = 0;
    }
}

fn entry(hash: NameHash, id: KeyId) -> u64 {
    u64::from(hash.tag) << 32 | u64::from(id.0)
}

fn tag_of(word: u64) -> u32 {
    (word >> 32) as u32
}

/// Scales a tag to a bucket's index, so the number of buckets need not be a power of two.
fn start(buckets: &[AtomicU64], tag: u32) -> usize {
    ((u64::from(tag) * buckets.len() as u64) >> 32) as usize
}

/// Returns all the buckets, in the order in which they are searched for this tag.
#[inline]
fn probe(buckets: &[AtomicU64], tag: u32) -> impl Iterator<Item = &AtomicU64> {
    let (wrapped, first) = buckets.split_at(start(buckets, tag));
    first.iter().chain(wrapped)
}

/// Stores an entry in the first free bucket, and returns what that bucket held.
fn place(buckets: &[AtomicU64], word: u64) -> u64 {
    match probe(buckets, tag_of(word)).find(|bucket| bucket.load(Relaxed) <= REMOVED) {
        Some(free) => free.swap(word, Release),
        None => unreachable!("a shard is rebuilt before it is full"),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicBool;

    use super::*;

    /// A hash that puts every id in one shard, and gives each tag to four of them.
    fn crowded(id: u32) -> NameHash {
        NameHash { shard: 0, tag: (id / 4).wrapping_mul(0x9e37_79b9) | 1 }
    }

    fn contains(index: &NameIndex, id: u32) -> bool {
        let is_it = |found| (found == KeyId(id)).then_some(());
        index.find(crowded(id), &EpochGuard::new(), is_it).is_some()
    }

    #[test]
    fn a_reader_finds_every_lasting_entry_while_others_come_and_go() {
        let (index, is_done) = (NameIndex::default(), AtomicBool::new(false));
        let insert = |id| index.insert(crowded(id), KeyId(id), &EpochGuard::new());
        let remove = |id| index.remove(crowded(id), KeyId(id), &EpochGuard::new());
        let (lasting, passing) = ((0..400).step_by(4), (0..4000).filter(|id| id % 4 != 0));
        lasting.clone().for_each(insert);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    assert!(lasting.clone().all(|id| contains(&index, id)));
                }
            });
            let rounds_are_right = (0..20).all(|_| {
                passing.clone().for_each(insert);
                let are_found = passing.clone().all(|id| contains(&index, id));
                passing.clone().for_each(remove);
                are_found && !passing.clone().any(|id| contains(&index, id))
            });
            is_done.store(true, Relaxed);
            assert!(rounds_are_right);
        });
        assert!(index.buckets(crowded(0), &EpochGuard::new()).len() <= 800);
    }
}
