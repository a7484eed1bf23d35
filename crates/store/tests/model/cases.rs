//! Fixed scenarios that random histories would not reach, or that measure how much work is done.

use std::time::Duration;

use asofkv_store::*;
use tempfile::TempDir;

use crate::naive::keys;
use crate::world::{Action, MEMORY_BYTES, World, go_on};

fn put(key: usize, value_bytes: usize) -> Action {
    Action::Put { key, value_bytes: Some(value_bytes), ttl_ms: None }
}

/// Returns bytes that do not compress.
fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_be_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Writes the `number`th version of each name, one nanosecond after the last.
fn write(store: &Store, names: impl IntoIterator<Item = String>, number: u64, value_bytes: usize) {
    for name in names {
        let (time, number) = (store.time().next(), VersionNumber(number));
        let value = noise(time.0, value_bytes);
        let version =
            Version::new(time, Fields { number, value: Some(&value), ..Fields::default() });
        store
            .apply(time, [Effect::Put(Key::new(Db::default(), name.as_bytes()), version)])
            .unwrap();
        if store.backlog() > 0 {
            store.begin_write_behind().write(b"").unwrap();
        }
    }
    store.begin_write_behind().write(b"").unwrap();
}

fn raise_to_the_present(store: &Store) {
    let time = store.time().next();
    store.apply(time, [Effect::Watermarks([(Vec::new(), time)].into_iter().collect())]).unwrap();
    store.begin_write_behind().write(b"").unwrap();
}

/// Runs garbage collection to its end, and returns how many versions each step deleted.
fn collect_all(store: &Store) -> Vec<u64> {
    let collected = || store.stats().unwrap().collected_versions;
    let step =
        || Some(collected()).filter(|_| store.collect_garbage().unwrap()).map(|n| collected() - n);
    std::iter::from_fn(step).collect()
}

#[test]
fn collection_takes_as_many_steps_with_idle_keys_as_without() {
    let steps = [0, 50_000].map(|idle_keys| {
        let dir = TempDir::new().unwrap();
        let store = Store::open(dir.path(), MEMORY_BYTES).unwrap();
        write(&store, (0..idle_keys).map(|n| format!("idle:{n}")), 1, 1);
        raise_to_the_present(&store);
        collect_all(&store);

        (1..=3).for_each(|number| write(&store, ["busy".to_owned()], number, 1));
        raise_to_the_present(&store);
        collect_all(&store)
    });
    assert_eq!(steps[0], steps[1]);
    assert_eq!(steps[0].iter().sum::<u64>(), 2);
}

#[test]
fn a_long_chain_is_collected_in_short_steps_and_its_disk_space_comes_back() {
    const VERSIONS: u64 = 200_000;
    let dir = TempDir::new().unwrap();
    // One step deletes the version blocks of two write-behind batches, so the test needs many
    // batches.
    let store = Store::open(dir.path(), MEMORY_BYTES / 2).unwrap();
    let key = Key::new(Db::default(), b"hot");
    for number in 1..=VERSIONS {
        let fields =
            Fields { number: VersionNumber(number), value: Some(b"v"), ..Fields::default() };
        let version = Version::new(Timestamp(number), fields);
        store.apply(Timestamp(number), [Effect::Put(key, version)]).unwrap();
        if store.backlog() > 0 {
            store.begin_write_behind().write(b"").unwrap();
            store.demote(Duration::ZERO).unwrap();
        }
    }
    store.sync().unwrap();
    let full_bytes = store.stats().unwrap().disk_bytes;
    assert!(!store.reclaim_space(Effort::Usual).unwrap(), "nothing is garbage yet");

    raise_to_the_present(&store);
    assert_eq!(store.view().count_versions(key).unwrap(), 1, "before anything is deleted");
    let steps = collect_all(&store);
    assert_eq!(steps.iter().sum::<u64>(), VERSIONS - 1);
    assert!(steps.iter().all(|&deleted| deleted < VERSIONS / 8), "{steps:?}");
    assert!(store.reclaim_space(Effort::Usual).unwrap());
    assert!(store.stats().unwrap().disk_bytes < full_bytes / 100);
}

#[test]
fn large_values_that_are_replaced_by_small_ones_give_their_space_back() {
    let dir = TempDir::new().unwrap();
    let store = Store::open(dir.path(), MEMORY_BYTES).unwrap();
    for (number, value_bytes) in [(1, 100_000), (2, 1)] {
        write(&store, (0..10).map(|n| format!("k{n}")), number, value_bytes);
        store.sync().unwrap();
    }
    raise_to_the_present(&store);
    collect_all(&store);
    store.reclaim_space(Effort::Usual).unwrap();
    assert!(store.stats().unwrap().disk_bytes < 50_000);
}

#[test]
fn blob_files_are_counted_and_give_their_space_back_even_if_some_of_their_history_stays() {
    let dir = TempDir::new().unwrap();
    let blob_bytes = || {
        let files = std::fs::read_dir(dir.path()).unwrap().map(|file| file.unwrap().path());
        let blobs = files.filter(|path| path.extension().is_some_and(|end| end == "blob"));
        blobs.map(|path| path.metadata().map_or(0, |file| file.len())).sum::<u64>()
    };
    let store = Store::open(dir.path(), MEMORY_BYTES).unwrap();
    let write_all = |number| {
        let names = (0..100).map(|n| if n == 0 { "kept".to_owned() } else { format!("brief{n}") });
        write(&store, names, number, MEMORY_BYTES / 1000);
        store.sync().unwrap();
    };
    (1..=2).for_each(write_all);
    assert_eq!(blob_bytes(), 0, "release 0.1.0 must be able to take the store over");
    store.allow_blob_files();
    (3..=10).for_each(write_all);
    let full_bytes = blob_bytes();
    assert!(full_bytes > MEMORY_BYTES as u64 / 2 && store.disk_bytes().unwrap() > full_bytes);

    let time = store.time().next();
    let watermarks = [(b"".to_vec(), Timestamp::ZERO), (b"brief".to_vec(), time)];
    store.apply(time, [Effect::Watermarks(watermarks.into_iter().collect())]).unwrap();
    store.begin_write_behind().write(b"").unwrap();
    collect_all(&store);
    assert!(store.reclaim_space(Effort::Usual).unwrap());
    assert!(blob_bytes() < full_bytes / 20, "{} of {full_bytes}", blob_bytes());

    drop(store);
    let (store, mut versions) = (Store::open(dir.path(), MEMORY_BYTES).unwrap(), 0);
    let check = |version: &Version<'_>| {
        assert_eq!(version.value().unwrap(), noise(version.timestamp.0, MEMORY_BYTES / 1000));
        versions += 1;
        std::ops::ControlFlow::Continue(())
    };
    store.view().history(Key::new(Db::default(), b"kept"), check).unwrap();
    assert_eq!(versions, 10);
}

#[test]
fn tombstones_of_large_values_make_a_batch_due_though_they_take_little_ram() {
    let dir = TempDir::new().unwrap();
    let store = Store::open(dir.path(), MEMORY_BYTES).unwrap();
    write(&store, (0..10).map(|n| format!("k{n}")), 1, MEMORY_BYTES / 32);
    let time = store.time().next();
    let tombstone = Version::new(time, Fields::default());
    store.apply(time, [Effect::Flush(Db::default(), tombstone)]).unwrap();
    assert_eq!((store.backlog(), store.backlog_in_ram()), (4, 0));
}

#[test]
fn a_little_garbage_is_compacted_only_on_a_disk_that_is_nearly_full() {
    let dir = TempDir::new().unwrap();
    let store = Store::open(dir.path(), MEMORY_BYTES).unwrap();
    for number in 1..=10 {
        write(&store, ["k".to_owned()], number, 400_000);
        if number == 2 {
            raise_to_the_present(&store);
        }
    }
    assert_eq!(collect_all(&store).iter().sum::<u64>(), 1);
    assert!(!store.reclaim_space(Effort::Usual).unwrap());
    assert!(store.reclaim_space(Effort::DiskNearlyFull).unwrap());
}

#[test]
fn a_long_pass_does_not_hold_up_the_garbage_of_a_short_retention() {
    let dir = TempDir::new().unwrap();
    let store = Store::open(dir.path(), MEMORY_BYTES).unwrap();
    let raise = |prefix: &[u8], time: Timestamp| {
        let target = |name: &[u8]| if name == prefix { time } else { Timestamp::ZERO };
        let raised = store.pin().watermarks().raised([prefix], target);
        store.apply(store.time().next(), [Effect::Watermarks(raised)]).unwrap();
        store.begin_write_behind().write(b"").unwrap();
    };
    write(&store, (0..100_000).map(|n| format!("audit:{n}")), 1, 1);
    raise(b"session", store.time());
    collect_all(&store);
    raise(b"audit", store.time());
    assert!(store.collect_garbage().unwrap());

    (1..=2).for_each(|number| write(&store, ["session".to_owned()], number, 1));
    raise(b"session", store.time());
    let steps = collect_all(&store);
    assert!(steps.iter().position(|&deleted| deleted == 1).unwrap() < steps.len() / 4, "{steps:?}");
}

#[test]
fn a_store_that_skipped_an_archived_version_does_not_archive_it_again() {
    let mut world = World::new();
    let [archive, raise] =
        [Action::Archive { age_ms: 0 }, Action::Raise { prefix: 1, steps_back: 7 }];
    // The first store archives one version of the key, which is then hidden but keeps its archive
    // pointer.
    let first = [
        put(1, 1),
        put(1, 2),
        put(0, 1),
        put(0, 2),
        Action::WriteBehind,
        archive.clone(),
        Action::WriteBehind,
        Action::Adopt,
    ];
    first.iter().chain(&[raise, put(1, 3)]).for_each(|action| world.act(0, action));
    // The second store has that version in the same version block as the next.
    let second = [Action::WriteBehind, Action::Adopt, archive, Action::WriteBehind, Action::Adopt];
    second.iter().for_each(|action| world.act(1, action));
    [Action::WriteBehind, Action::Adopt, Action::RemoveObsolete]
        .iter()
        .for_each(|action| world.act(0, action));

    assert_eq!(world.archive.segments.lock().unwrap().len(), 2);
    (0..2).for_each(|on| world.check(on, 0));
}

#[test]
fn a_pin_delays_collection_until_it_is_dropped_or_lapses() {
    let dir = TempDir::new().unwrap();
    let store = Store::open(dir.path(), MEMORY_BYTES).unwrap();
    let overwrite_and_collect = |number| {
        write(&store, ["k".to_owned()], number, 1);
        raise_to_the_present(&store);
        collect_all(&store).iter().sum::<u64>()
    };
    overwrite_and_collect(1);
    let pin = store.pin();
    assert_eq!(overwrite_and_collect(2), 0);
    drop(pin);
    assert_eq!(overwrite_and_collect(3), 2);

    let pin = store.pin();
    assert_eq!((overwrite_and_collect(4), pin.has_lapsed()), (0, false));
    store.apply(store.time().plus(Pin::LIFETIME), []).unwrap();
    assert_eq!((overwrite_and_collect(5), pin.has_lapsed()), (2, true));
}

#[test]
fn a_watermark_that_goes_back_is_refused() {
    let mut world = World::new();
    world.act(0, &Action::Raise { prefix: 1, steps_back: 0 });
    let lowered = Effect::Watermarks(Watermarks::default());
    let error = world.nodes[0].store.apply(world.now.next(), [lowered]).unwrap_err();
    assert!(error.to_string().contains("goes back"));
}

#[test]
fn a_deleted_key_stays_dead_when_its_tombstone_is_collected_before_its_archived_value() {
    let mut world = World::new();
    for action in [put(1, 10), put(1, 10), put(2, 10), put(2, 10)] {
        world.act(0, &action);
    }
    world.settle(true);
    world.act(0, &Action::Put { key: 1, value_bytes: None, ttl_ms: None });
    world.settle(false);
    world.act(0, &Action::Raise { prefix: 1, steps_back: 0 });
    assert_eq!(world.nodes[0].store.stats().unwrap().archived_versions, 2);

    for action in
        [Action::WriteBehind].into_iter().chain(vec![Action::CollectGarbage { steps: 1 }; 8])
    {
        world.act(0, &action);
        let view = world.nodes[0].store.view();
        assert_eq!(
            (view.alive(keys()[1]).unwrap(), view.count_versions(keys()[1]).unwrap()),
            (None, 0)
        );
        drop(view);
        world.act(0, &Action::Restart);
    }
    world.settle(false);
    assert_eq!(world.nodes[0].store.stats().unwrap().total_versions, 1);
}

#[test]
fn a_point_read_of_the_archive_fetches_one_block_once_and_names_a_damaged_segment() {
    let world = World::new();
    let store = &world.nodes[0].store;
    (1..=2).for_each(|number| write(store, (0..800).map(|n| format!("k{n}")), number, 1000));
    store.demote(Duration::ZERO).unwrap();
    let id = SegmentId { term: 1, serial: 1 };
    let due = store.due_for_archive(Duration::ZERO).unwrap().unwrap();
    let PackedSegment { segment, bytes } = store.pack(id, due).unwrap().unwrap();
    store.apply(store.time().next(), [Effect::AddSegment(segment)]).unwrap();
    store.begin_write_behind().write(b"").unwrap();

    let mut damaged = bytes.clone();
    damaged.iter_mut().step_by(1000).for_each(|byte| *byte ^= 1);
    let message = format!("the archive's segment {id} is damaged: it does not match its checksum");
    assert_eq!(store.adopt(&segment, &damaged).unwrap_err().to_string(), message);
    assert_eq!(store.stats().unwrap().archived_versions, 0, "the local copies stay");
    assert!(store.adopt(&segment, &bytes).unwrap());
    assert_eq!(store.stats().unwrap().archived_versions, 800);

    let read = |name: &str, tier| {
        let view = store.view().rewind(Timestamp(800));
        let view = if tier == SlowTier::Archive { view.with_archive(&world.archive) } else { view };
        let found = view.alive(Key::new(Db::default(), name.as_bytes()));
        found.map(|version| version.unwrap().value().unwrap().to_vec()).map_err(|e| e.to_string())
    };
    world.archive.segments.lock().unwrap().insert(id, bytes);
    assert_eq!(read("k7", SlowTier::Disk).unwrap_err(), "the read needs a slower tier");
    assert_eq!(read("k7", SlowTier::Archive).unwrap(), noise(8, 1000));
    assert_eq!(read("k7", SlowTier::Disk).unwrap(), noise(8, 1000), "from the cache");
    assert!(*world.archive.bytes_read.lock().unwrap() < segment.bytes / 10);

    world.archive.segments.lock().unwrap().insert(id, damaged);
    assert_eq!(read("k300", SlowTier::Archive).unwrap_err(), message);
}

#[test]
fn a_damaged_or_truncated_snapshot_is_refused() {
    let mut world = World::new();
    [put(1, 100), Action::WriteBehind].iter().for_each(|action| world.act(0, action));
    let mut whole = Vec::new();
    world.nodes[0].store.export().stream(|chunk| go_on(|| whole.extend(chunk))).unwrap();
    let import = |chunk: &[u8]| {
        let dir = TempDir::new().unwrap();
        let mut import = Import::create(dir.path(), MEMORY_BYTES).unwrap();
        import.add(chunk).and_then(|()| import.finish()).map_err(|error| error.to_string())
    };
    let changed = |at: usize, byte: u8| [&whole[..at], &[byte], &whole[at + 1..]].concat();

    assert_eq!(import(&whole), Ok(()));
    assert!(import(&changed(whole.len() / 2, b'!')).unwrap_err().contains("checksum"));
    assert!(import(&whole[..whole.len() - 33]).unwrap_err().contains("ends too early"));
    assert!(import(&changed(0, 3)).unwrap_err().contains("has format 3"));
}

#[test]
fn a_cursor_does_not_hide_a_write_that_was_retired_after_the_cursor_was_made() {
    let dir = TempDir::new().unwrap();
    let store = Store::open(dir.path(), MEMORY_BYTES).unwrap();
    let key = Key::new(Db::default(), b"lock");
    let write_and_delete = |number| {
        write(&store, ["lock".to_owned()], number, 1);
        let (time, number) = (store.time().next(), VersionNumber(number + 1));
        let tombstone = Version::new(time, Fields { number, op: Op::Del, ..Fields::default() });
        store.apply(time, [Effect::Put(key, tombstone)]).unwrap();
        store.begin_write_behind().write(b"").unwrap();
        store.retire_dead(|_| ()).unwrap();
        assert_eq!(store.resident_keys(), 0);
    };
    write_and_delete(1);
    let mut cursor = store.view().history_cursor().unwrap();
    write_and_delete(3);
    let last = store.view().last_write_with_cursor(key, &mut cursor).unwrap();
    assert_eq!(last.unwrap().number, VersionNumber(4));
}
