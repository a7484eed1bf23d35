//! Measures what history costs in the store alone. `make bench-store` runs it.

use std::hint::black_box;
use std::ops::ControlFlow::{Break, Continue};
use std::time::Duration;

use asofkv_store::{Db, Effect, Fields, Key, Store, Timestamp, Version, VersionNumber, Watermarks};
use criterion::Criterion;
use tempfile::TempDir;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const VALUE: &[u8] = &[7; 256];

struct Bench {
    store: Store,
    _dir: TempDir,
}

fn key(name: &[u8]) -> Key<'_> {
    Key::new(Db::default(), name)
}

impl Bench {
    /// Opens a store in which the key `k` has `count` versions, at the timestamps from 1 on.
    fn with_versions(count: u64) -> Self {
        let dir = TempDir::new().unwrap();
        let bench = Self { store: Store::open(dir.path(), 4 << 30).unwrap(), _dir: dir };
        (0..count).for_each(|_| bench.set(b"k"));
        bench
    }

    fn set(&self, name: &[u8]) {
        let (time, last) =
            (self.store.time().next(), self.store.view().last_write(key(name)).unwrap());
        let number = last.map_or(VersionNumber::FIRST, |last| last.number.next());
        let version =
            Version::new(time, Fields { number, value: Some(VALUE), ..Fields::default() });
        self.store.apply(time, [Effect::Put(key(name), version)]).unwrap();
    }

    fn get(&self, at: Option<Timestamp>) -> Vec<u8> {
        let view = self.store.view();
        let view = if let Some(time) = at { view.rewind(time) } else { view };
        view.alive(key(black_box(b"k"))).unwrap().unwrap().value().unwrap().to_vec()
    }

    /// Does the maintenance that a node does about once a second.
    fn maintain(&self, keeps_history: bool) {
        if !keeps_history {
            let time = self.store.time();
            self.store
                .apply(time, [Effect::Watermarks(Watermarks::from_iter([(Vec::new(), time)]))])
                .unwrap();
        }
        self.store.begin_write_behind().write(b"").unwrap();
        self.store.demote(Duration::ZERO).unwrap();
        while self.store.collect_garbage().unwrap() {}
    }
}

/// Steps through all times up to `last`, in an order that no cache or branch predictor follows.
fn scattered(last: u64) -> impl FnMut() -> Option<Timestamp> {
    let mut state = 1u64;
    move || {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        Some(Timestamp(1 + (((state >> 32) * last) >> 32)))
    }
}

fn resident_bytes() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"));
    kibibytes.unwrap().trim().parse::<usize>().unwrap() << 10
}

fn main() {
    let times = Criterion::default()
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2));
    let mut criterion = times.configure_from_args();
    let [one, thousand] = [1, 1000].map(Bench::with_versions);
    let before = resident_bytes();
    let million = Bench::with_versions(1_000_000);
    println!(
        "RAM for each version, beside its value: {} bytes",
        (resident_bytes() - before) / 1_000_000 - VALUE.len()
    );

    criterion.bench_function("get, of 1 version", |b| b.iter(|| one.get(None)));
    criterion.bench_function("get, of 1,000", |b| b.iter(|| thousand.get(None)));
    for (name, bench) in [("get at, in 1,000", &thousand), ("get at, in a million", &million)] {
        let mut times = scattered(bench.store.time().0);
        criterion.bench_function(name, |b| b.iter(|| bench.get(times())));
    }
    let listing = |after: Option<Timestamp>, count| {
        let (view, mut versions) = (thousand.store.view(), Vec::with_capacity(count));
        let keep = |version: &Version<'_>| {
            versions.push(version.clone().into_owned());
            if versions.len() < count { Continue(()) } else { Break(()) }
        };
        match after {
            Some(time) => view.history_after(key(b"k"), time, keep).unwrap(),
            None => view.history(key(b"k"), keep).unwrap(),
        }
        versions
    };
    criterion.bench_function("history of ten", |b| b.iter(|| listing(None, 10)));
    criterion.bench_function("diff of five", |b| b.iter(|| listing(Some(Timestamp(500)), 5)));
    criterion
        .bench_function("versions", |b| b.iter(|| thousand.store.view().count_versions(key(b"k"))));

    million.maintain(true);
    million.store.sync().unwrap();
    let mut times = scattered(999_999);
    criterion.bench_function("get at, from the disk", |b| b.iter(|| million.get(times())));

    let names: Vec<_> = (0..10_000).map(|number| format!("key:{number:012}")).collect();
    let mut sets = criterion.benchmark_group("20,000 sets, written behind");
    for (name, keeps_history) in [("history on", true), ("history off", false)] {
        let bench = Bench::with_versions(0);
        sets.sample_size(20).bench_function(name, |b| {
            b.iter(|| {
                names.iter().chain(&names).for_each(|name| bench.set(name.as_bytes()));
                bench.maintain(keeps_history);
            })
        });
    }
    sets.finish();
}
