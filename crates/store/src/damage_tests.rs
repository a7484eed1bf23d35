//! Tests of stores whose records can be decoded, but hold numbers that no store writes.
//!
//! RocksDB's checksums keep such records from arising by accident. A restore accepts them from a
//! backup that was altered and given new checksums.

use tempfile::TempDir;

use crate::disk::{Batch, Disk, StoreState, Table};
use crate::model::{Db, Effect, Fields, Key, Timestamp, Version, VersionNumber};
use crate::options::StoreOptions;
use crate::store::Store;

const MEMORY_BYTES: usize = 16 << 20;

fn key() -> Key<'static> {
    Key::new(Db::default(), b"price")
}

fn version(time: u64, number: u64) -> Version<'static> {
    let fields = Fields { number: VersionNumber(number), value: Some(b"5"), ..Fields::default() };
    Version::new(Timestamp(time), fields)
}

/// Opens a store with two versions, at the times 10 and 20, after `alter` has changed its records.
fn altered(alter: impl FnOnce(&mut Batch<'_>, &mut StoreState)) -> (Store, TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(dir.path(), MEMORY_BYTES).unwrap();
    let versions = [version(10, 1), version(20, 2)];
    store.apply(Timestamp(20), versions.map(|version| Effect::Put(key(), version))).unwrap();
    store.begin_write_behind().write(b"").unwrap();
    store.sync().unwrap();
    drop(store);

    let disk = Disk::open(dir.path(), StoreOptions::new(MEMORY_BYTES)).unwrap();
    let (mut batch, mut state) = (disk.batch(0).unwrap(), disk.state().unwrap().unwrap());
    alter(&mut batch, &mut state);
    batch.put(Table::State, StoreState::KEY, &state.encode());
    batch.commit().unwrap();
    disk.sync().unwrap();
    drop(disk);
    (Store::open(dir.path(), MEMORY_BYTES).unwrap(), dir)
}

#[test]
fn an_impossible_number_of_keys_is_not_allocated() {
    for keys in [1 << 44, u64::MAX] {
        let (store, _dir) = altered(|_, state| state.resident_keys = keys);
        assert_eq!(store.view().alive(key()).unwrap(), Some(version(20, 2)));
    }
}
