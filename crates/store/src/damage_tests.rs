//! Tests of stores whose records can be decoded, but hold numbers that no store writes.
//!
//! RocksDB's checksums keep such records from arising by accident. A restore accepts them from a
//! backup that was altered and given new checksums.

use std::ops::ControlFlow::Continue;
use std::ops::Range;

use tempfile::TempDir;

use crate::archive::Archive;
use crate::audit::Audit;
use crate::disk::{Batch, Disk, IndexKind, ManifestEntry, MemberIds};
use crate::disk::{StoreState, Table, VersionBlock};
use crate::model::{ChainId, Collection, CollectionHeader, Kind, Member, Result};
use crate::model::{Db, Effect, Error, Fields, Hash, IndexBlocks, Key, Timestamp, Version};
use crate::model::{Segment, SegmentId, VersionNumber};
use crate::options::StoreOptions;
use crate::read::Keys;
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

fn index<const N: usize>(batch: &mut Batch<'_>, kind: IndexKind, details: [u64; N]) {
    let mut entries = IndexBlocks::default();
    entries.push(Timestamp(15), key().into(), details);
    batch.put_index_block(kind, Timestamp(15), &entries.blocks[0].1);
}

fn segment(serial: u64) -> Segment {
    let id = SegmentId { term: 1, serial };
    Segment { id, bytes: u64::MAX, through: Timestamp(20), hash: Hash::default() }
}

/// Writes a third version, and collects the other two.
fn write_and_collect(store: &Store) {
    let watermarks = [(Vec::new(), Timestamp(30))].into_iter().collect();
    let effects = [Effect::Put(key(), version(30, 3)), Effect::Watermarks(watermarks)];
    store.apply(Timestamp(30), effects).unwrap();
    store.begin_write_behind().write(b"").unwrap();
    while store.collect_garbage().unwrap() {}
    assert_eq!(store.view().stored_hashes(key()).unwrap().len(), 1);
}

#[test]
fn counters_at_their_maximum_stay_there() {
    let (store, _dir) = altered(|batch, state| {
        let counters = &mut batch.counters;
        counters.collected_versions = u64::MAX;
        counters.history_bytes = u64::MAX;
        counters.history_garbage_bytes = u64::MAX;
        counters.next_serial = u64::MAX;
        state.appended_versions = u64::MAX;
        [1, 2].into_iter().for_each(|serial| batch.add_segment(segment(serial)));
    });
    write_and_collect(&store);
    let stats = store.stats().unwrap();
    assert_eq!((stats.collected_versions, stats.archived_bytes), (u64::MAX, u64::MAX));
    assert_eq!((stats.total_versions, stats.disk_versions), (0, 0));
}

#[test]
fn index_entries_that_disagree_with_the_counters_are_collected() {
    let (store, _dir) = altered(|batch, _| {
        batch.add_segment(segment(1));
        index(batch, IndexKind::ArchivePointers, [5, 100, 1, 1]);
        batch.counters.next_serial = u64::MAX - 1;
        (0..2).for_each(|_| index(batch, IndexKind::VersionBlocks, [u64::MAX; 3]));
    });
    write_and_collect(&store);
    assert_eq!(store.stats().unwrap().archived_versions, 0);
}

#[test]
fn an_expiry_before_time_zero_is_damage() {
    let (store, _dir) = altered(|batch, _| index(batch, IndexKind::Changes, [16]));
    let events = store.view().events(Keys::Under(b""), Timestamp::ZERO, |_| Continue(()));
    assert!(matches!(events, Err(Error::Damaged(_))));
}

#[test]
fn version_numbers_that_go_backwards_are_damage() {
    let (store, _dir) = altered(|batch, _| {
        let block = VersionBlock::encode(Hash::default(), &[(version(10, 9), Hash::default())]);
        batch.put_extent(key().into(), Timestamp(20), &block);
    });
    assert!(matches!(store.view().count_versions(key()), Err(Error::Damaged(_))));
}

struct EmptyArchive;

impl Archive for EmptyArchive {
    fn read(&self, id: SegmentId, _: Range<u64>) -> Result<Vec<u8>> {
        Err(Error::Segment(id, "is missing".to_owned()))
    }
}

/// Returns how many flaws an audit finds. It panics if the audit does not end.
fn count_flaws(store: &Store) -> Result<usize> {
    let (time, pin) = (store.time(), &store.pin());
    let audit = Audit { prefix: b"", time, pin, archive: &EmptyArchive, page_steps: 100 };
    let (mut cursor, mut flaws) = (Vec::new(), 0);
    for _ in 0..100 {
        let page = store.audit(&audit, &cursor)?;
        (cursor, flaws) = (page.cursor, flaws + page.flaws.len());
        if cursor.is_empty() {
            return Ok(flaws);
        }
    }
    panic!("the audit does not end");
}

#[test]
fn a_manifest_entry_under_another_id_ends_an_audit() {
    let (store, _dir) = altered(|batch, _| {
        let entry = ManifestEntry { segment: segment(1), pointers: 0 };
        batch.put(Table::Segments, &ManifestEntry::key(segment(9).id), &entry.encode());
    });
    assert!(matches!(count_flaws(&store), Err(Error::Damaged(_))));
}

#[test]
fn the_highest_serial_number_is_audited_and_adopted_once() {
    let (store, _dir) = altered(|batch, _| {
        batch.add_segment(segment(u64::MAX));
        batch.counters.adopted = segment(u64::MAX).id;
    });
    assert_eq!(count_flaws(&store).unwrap(), 1);
    assert_eq!(store.next_to_adopt().unwrap(), None);
}

#[test]
fn a_past_member_that_never_ends_is_damage() {
    let began = Timestamp(10);
    let mut members = Collection::new(Kind::Set);
    members.insert(Member::new(b"a", 0, b""));
    let (store, _dir) = altered(|batch, _| {
        let header = CollectionHeader::encode(began, began, &members, []);
        let header = CollectionHeader::decode(Kind::Set, began, None, &header).unwrap();
        let member = &MemberIds::of(&header).id(b"a");
        for until in [Timestamp(20), Timestamp::NEVER] {
            let past = Member::written(began, None, b"a", 0, b"");
            batch.put_past_members(ChainId { key: key(), member }, &[(past, until)]);
        }
    });
    let header = CollectionHeader::encode(began, began, &members, []);
    let fields = Fields { kind: Kind::Set, value: Some(&header), ..Fields::default() };
    let read = store.view().members(key(), &Version::new(began, fields));
    assert!(matches!(read, Err(Error::Damaged(_))));
}
