//! Runs readers on real threads while other threads apply, write behind, demote and collect
//! garbage.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use asofkv_store::*;

const WRITES: u64 = 30_000;
const NAMES: [&[u8]; 2] = [b"left", b"right"];

/// Returns the value of both keys at a time. They are written at every timestamp, and are dead for
/// 400 of every 1,000.
fn value_at(time: u64) -> Option<[u8; 8]> {
    (time % 1000 < 600).then(|| time.to_be_bytes())
}

fn check(view: &View<'_>) {
    let time = view.time().0;
    let expected = value_at(time).filter(|_| time > 0);
    for key in NAMES.map(|name| Key::new(Db::default(), name)) {
        let alive = view.alive(key).unwrap();
        assert_eq!(
            alive.as_ref().and_then(Version::value),
            expected.as_ref().map(|v| &v[..]),
            "at {time}"
        );

        let mut next = time;
        let count_down = |version: &Version<'_>| {
            assert_eq!((version.number.0, version.timestamp.0), (next, next));
            next -= 1;
            if time - next < 50 { Continue(()) } else { Break(()) }
        };
        view.history(key, count_down).unwrap();
        assert_eq!(next, time.saturating_sub(50));
    }
    let alive = if expected.is_some() { NAMES.len() } else { 0 };
    assert_eq!(view.count_alive_at(Db::default(), view.time()).unwrap(), alive);
}

#[test]
fn readers_see_whole_writes_and_whole_history_while_versions_move_to_disk() {
    let dir = tempfile::tempdir().unwrap();
    let (store, done) = (Store::open(dir.path(), 16 << 20).unwrap(), AtomicBool::new(false));
    std::thread::scope(|threads| {
        threads.spawn(|| {
            while !done.load(Relaxed) {
                store.begin_write_behind().write(b"").unwrap();
                store.demote(Duration::ZERO).unwrap();
            }
        });
        for divisor in [1, 2] {
            let (store, done) = (&store, &done);
            threads.spawn(move || {
                while !done.load(Relaxed) {
                    check(&store.view().rewind(Timestamp(store.time().0 / divisor)));
                }
            });
        }
        for time in 1..=WRITES {
            let value = value_at(time);
            let value = value.as_ref().map(|value| &value[..]);
            let version = Version::new(
                Timestamp(time),
                Fields { number: VersionNumber(time), value, ..Fields::default() },
            );
            let effects =
                NAMES.map(|name| Effect::Put(Key::new(Db::default(), name), version.clone()));
            store.apply(Timestamp(time), effects).unwrap();
            if time % 50 == 0 {
                std::thread::yield_now();
            }
        }
        done.store(true, Relaxed);
    });

    store.begin_write_behind().write(b"").unwrap();
    store.demote(Duration::ZERO).unwrap();
    let stats = store.stats().unwrap();
    assert_eq!((stats.total_versions, stats.ram_versions), (2 * WRITES, 2));
    let past = store.view().rewind(Timestamp(1)).non_blocking();
    assert!(matches!(
        past.alive(Key::new(Db::default(), b"left")),
        Err(Error::WouldBlock(SlowTier::Disk))
    ));
}

#[test]
fn a_past_read_that_races_collection_gets_its_whole_answer_or_compacted() {
    const KEPT: u64 = 700;
    let dir = tempfile::tempdir().unwrap();
    let (store, done) = (Store::open(dir.path(), 16 << 20).unwrap(), AtomicBool::new(false));
    let key = Key::new(Db::default(), b"counter");
    let read = || {
        let (mut answered, mut compacted) = (0, 0);
        for back in (KEPT - 200..KEPT + 200).cycle().take_while(|_| !done.load(Relaxed)) {
            let view = store.view().long_lived();
            let past = view.rewind(Timestamp(view.time().0.saturating_sub(back)));
            let (time, floor, mut numbers) =
                (past.time().0, view.watermarks().highest().0, Vec::new());
            std::thread::yield_now();
            match past.history(key, |version| {
                numbers.push(version.number.0);
                Continue(())
            }) {
                Err(Error::Compacted(_)) if time < floor => compacted += 1,
                result => {
                    result.unwrap();
                    assert!((floor.max(1)..=time).rev().eq(numbers), "from {floor} to {time}");
                    answered += 1;
                }
            }
        }
        assert!(answered > 0 && compacted > 0);
    };
    std::thread::scope(|threads| {
        threads.spawn(read);
        threads.spawn(|| {
            while !done.load(Relaxed) {
                store.begin_write_behind().write(b"").unwrap();
                store.demote(Duration::ZERO).unwrap();
                while store.collect_garbage().unwrap() {}
            }
        });
        let collected = || store.stats().unwrap().collected_versions;
        for time in (1..100 * WRITES).take_while(|time| time % 1000 > 0 || collected() < WRITES) {
            let fields =
                Fields { number: VersionNumber(time), value: Some(b"v"), ..Fields::default() };
            let watermarks =
                [(Vec::new(), Timestamp(time.saturating_sub(KEPT)))].into_iter().collect();
            let put = Effect::Put(key, Version::new(Timestamp(time), fields));
            store.apply(Timestamp(time), [put, Effect::Watermarks(watermarks)]).unwrap();
            if time % 50 == 0 {
                std::thread::yield_now();
            }
        }
        done.store(true, Relaxed);
        assert!(collected() >= WRITES);
    });
}
