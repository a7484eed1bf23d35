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
    let (answered, compacted) = (AtomicBool::new(false), AtomicBool::new(false));
    let read = || {
        // The stride makes even a reader that seldom runs visit both sides of the watermark.
        let distances = (KEPT - 200..KEPT + 200).cycle().step_by(151);
        for back in distances.take_while(|_| !done.load(Relaxed)) {
            let view = store.view().long_lived();
            let past = view.rewind(Timestamp(view.time().0.saturating_sub(back)));
            let (time, floor, mut numbers) =
                (past.time().0, view.watermarks().highest().0, Vec::new());
            std::thread::yield_now();
            match past.history(key, |version| {
                numbers.push(version.number.0);
                Continue(())
            }) {
                Err(Error::Compacted(_)) if time < floor => compacted.store(true, Relaxed),
                result => {
                    result.unwrap();
                    assert!((floor.max(1)..=time).rev().eq(numbers), "from {floor} to {time}");
                    answered.store(true, Relaxed);
                }
            }
        }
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
        let has_covered_all =
            || collected() >= WRITES && answered.load(Relaxed) && compacted.load(Relaxed);
        for time in (1..100 * WRITES).take_while(|time| time % 1000 > 0 || !has_covered_all()) {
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
        assert!(has_covered_all());
    });
}

/// A history in which the key `time % KEYS` is written at each time, except for a flush now and then.
mod round_robin {
    pub const KEYS: u64 = 40;
    const FLUSH_INTERVAL: u64 = 1009;

    pub fn is_flush(time: u64) -> bool {
        time.is_multiple_of(FLUSH_INTERVAL)
    }

    /// Returns when the version that is alive at `time` was written, if there is one.
    pub fn written_at(key: u64, time: u64) -> Option<u64> {
        let last = time.checked_sub((time + KEYS - key) % KEYS)?;
        (last > time - time % FLUSH_INTERVAL).then_some(last)
    }
}

struct NoArchive;

impl Archive for NoArchive {
    fn read(&self, _: SegmentId, _: std::ops::Range<u64>) -> Result<Vec<u8>> {
        unreachable!("nothing is archived")
    }
}

#[test]
fn readers_see_every_key_while_keys_are_evicted_loaded_and_flushed() {
    use round_robin::*;
    let (dir, done) = (tempfile::tempdir().unwrap(), AtomicBool::new(false));
    let options = StoreOptions::new(16 << 20).with_resident_bytes(1000);
    let store = Store::open_with(dir.path(), options).unwrap();
    store.allow_eviction();
    let names = Vec::from_iter((0..KEYS).map(u64::to_be_bytes));
    let keys = Vec::from_iter(names.iter().map(|name| Key::new(Db::default(), name)));
    let check = |view: &View<'_>| {
        let time = view.time().0;
        for (number, &key) in (0..).zip(&keys) {
            let found = view.alive(key).unwrap().map(|version| version.timestamp.0);
            assert_eq!(found, written_at(number, time), "key {number} at {time}");
        }
        let alive = (0..KEYS).filter_map(|key| written_at(key, time)).count();
        assert_eq!(view.count_alive_at(Db::default(), view.time()).unwrap(), alive, "at {time}");
        let page = view.scan_alive(Db::default(), b"", ScanPosition::default(), 1000).unwrap();
        assert_eq!((page.keys.len(), page.next), (alive, None), "at {time}");
    };
    let write_behind = || store.begin_write_behind().write(b"").unwrap();
    let tasks: [&(dyn Fn() + Sync); 4] = [
        &|| {
            write_behind();
            store.demote(Duration::ZERO).unwrap();
        },
        &|| keys.chunks(3).for_each(|some| store.load(some).unwrap()),
        &|| check(&store.view()),
        &|| check(&store.view().rewind(Timestamp(store.time().0.saturating_sub(30)))),
    ];
    std::thread::scope(|threads| {
        for (task, done) in tasks.map(|task| (task, &done)) {
            threads.spawn(move || {
                while !done.load(Relaxed) {
                    task()
                }
            });
        }
        let mut numbers = [0; KEYS as usize];
        for time in
            (1..10 * WRITES).take_while(|&time| time < WRITES || store.evictions() < WRITES / 4)
        {
            let (key, now) = (time % KEYS, Timestamp(time));
            let effect = if is_flush(time) {
                let flushed = (0..KEYS).filter(|&key| written_at(key, time - 1).is_some());
                flushed.for_each(|key| numbers[key as usize] += 1);
                Effect::Flush(
                    Db::default(),
                    Version::new(now, Fields { op: Op::Del, ..Fields::default() }),
                )
            } else {
                numbers[key as usize] += 1;
                let number = VersionNumber(numbers[key as usize]);
                Effect::Put(
                    keys[key as usize],
                    Version::new(now, Fields { number, value: Some(b"v"), ..Fields::default() }),
                )
            };
            store.apply(now, [effect]).unwrap();
            if time % 20 == 0 {
                std::thread::yield_now();
            }
        }
        done.store(true, Relaxed);
    });
    assert!(store.evictions() > 100);

    // Each version's hash continues from the one before it, wherever that was at the time.
    write_behind();
    let audit = Audit {
        prefix: b"",
        time: store.time(),
        pin: &store.pin(),
        archive: &NoArchive,
        page_steps: 10_000,
    };
    let mut page = store.audit(&audit, b"").unwrap();
    while page.flaws.is_empty() && !page.cursor.is_empty() {
        page = store.audit(&audit, &page.cursor).unwrap();
    }
    assert_eq!(page.flaws, []);
}
