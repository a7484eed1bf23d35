//! Tests of how many keys stay in RAM, and of what a view that may not block can answer.

use std::time::Duration;

use tempfile::TempDir;

use crate::model::{Db, Effect, Fields, Key, Timestamp, Version};
use crate::options::StoreOptions;
use crate::store::Store;

const MEMORY_BYTES: usize = 4 << 20;
const KEYS: u64 = 1000;

fn names() -> Vec<[u8; 8]> {
    (0..KEYS).map(u64::to_be_bytes).collect()
}

fn key(name: &[u8; 8]) -> Key<'_> {
    Key::new(Db::default(), name)
}

/// Opens a store whose keys take a little over a quarter of [`MEMORY_BYTES`], and are all on disk.
fn filled(options: StoreOptions) -> (Store, TempDir) {
    let (dir, names) = (tempfile::tempdir().unwrap(), names());
    let store = Store::open_with(dir.path(), options).unwrap();
    store.allow_eviction();
    let fields = Fields { value: Some(&[0; 1000]), ..Fields::default() };
    let version = Version::new(Timestamp(1), fields);
    let puts = names.iter().map(|name| Effect::Put(key(name), version.borrowed()));
    store.apply(Timestamp(1), puts).unwrap();
    store.begin_write_behind().write(b"").unwrap();
    store.sync().unwrap();
    store.demote(Duration::ZERO).unwrap();
    (store, dir)
}

#[test]
fn withheld_memory_evicts_keys_but_leaves_them_a_quarter_of_their_share() {
    let (store, _dir) = filled(StoreOptions::new(MEMORY_BYTES));
    assert_eq!(store.resident_keys(), KEYS);
    store.withhold_memory(usize::MAX);
    store.demote(Duration::ZERO).unwrap();
    let quarter = MEMORY_BYTES as u64 / 8;
    assert!((quarter - 2000..=quarter).contains(&store.head_bytes()));

    store.withhold_memory(0);
    names().iter().for_each(|name| store.load(&[key(name)]).unwrap());
    assert_eq!(store.resident_keys(), KEYS);
}

#[test]
fn loads_do_not_evict_each_other_even_without_a_key_cache() {
    let (store, _dir) = filled(StoreOptions::new(MEMORY_BYTES).with_resident_bytes(0));
    names()[..50].iter().for_each(|name| store.load(&[key(name)]).unwrap());
    assert_eq!(store.resident_keys(), 50);
    store.demote(Duration::ZERO).unwrap();
    assert_eq!(store.resident_keys(), 0);
}

#[test]
fn a_missing_key_among_many_cold_ones_is_answered_after_one_load() {
    let (store, _dir) = filled(StoreOptions::new(MEMORY_BYTES).with_resident_bytes(0));
    let missing = key(b"not here");
    let is_answered = || store.view().non_blocking().alive(missing).is_ok_and(|it| it.is_none());
    names().iter().for_each(|name| store.load(&[key(name)]).unwrap());
    assert!(store.are_absent_keys_cold() && !is_answered());
    store.load(&[missing]).unwrap();
    assert!(!store.are_absent_keys_cold() && is_answered());
}
