//! Random histories against a naive model, with cuts, demotion, restarts and snapshots at random
//! points. None of those may change an answer.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::time::Duration;

use asofkv_store::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tempfile::TempDir;

const MEMORY_BYTES: usize = 16 << 20;
const STEP: Duration = Duration::from_millis(1);
/// Names that are prefixes of each other, and hold the bytes that the disk layout escapes.
const NAMES: [&[u8]; 5] = [b"", b"a", b"a\0", b"a\0\x01\0", b"a\0\xff"];

#[derive(Clone, Debug)]
enum Action {
    Put { key: usize, value_bytes: Option<usize>, ttl_ms: Option<i64> },
    Flush { db: u8 },
    Tick,
    Cut,
    Demote { ram_age_ms: u64 },
    Restart,
    Snapshot,
}

fn action() -> impl Strategy<Value = Action> {
    let value_bytes = proptest::option::weighted(0.8, prop_oneof![0..20usize, 3000..9000usize]);
    let put = (0..keys().len(), value_bytes, proptest::option::weighted(0.3, -1..8i64));
    prop_oneof![
        24 => put.prop_map(|(key, value_bytes, ttl_ms)| Action::Put { key, value_bytes, ttl_ms }),
        1 => (0..2u8).prop_map(|db| Action::Flush { db }),
        2 => Just(Action::Tick),
        5 => Just(Action::Cut),
        5 => prop_oneof![Just(0), 0..10u64].prop_map(|ram_age_ms| Action::Demote { ram_age_ms }),
        1 => Just(Action::Restart),
        1 => Just(Action::Snapshot),
    ]
}

fn keys() -> Vec<Key<'static>> {
    Db::all().take(2).flat_map(|db| NAMES.map(|name| Key::new(db, name))).collect()
}

fn go_on(step: impl FnOnce()) -> ControlFlow<()> {
    step();
    ControlFlow::Continue(())
}

struct World {
    store: Store,
    dir: TempDir,
    now: Timestamp,
    model: BTreeMap<Key<'static>, Vec<Version<'static>>>,
}

impl World {
    fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let model = keys().into_iter().map(|key| (key, Vec::new())).collect();
        let store = Store::open(dir.path(), MEMORY_BYTES).unwrap();
        Self { store, dir, now: Timestamp::ZERO.plus(Duration::from_secs(1)), model }
    }

    fn model_alive(&self, key: Key<'_>, time: Timestamp) -> Option<Version<'static>> {
        let versions = self.model.iter().find(|(known, _)| **known == key)?.1;
        let newest = versions.iter().rfind(|version| version.timestamp <= time)?;
        let expired = newest.deadline.is_some_and(|deadline| time.unix_ms() >= deadline.unix_ms());
        (newest.value().is_some() && !expired).then(|| newest.clone())
    }

    fn add_to_model(&mut self, key: Key<'static>, fields: Fields<'_>) -> Version<'static> {
        let versions = self.model.get_mut(&key).unwrap();
        let number = VersionNumber(versions.len() as u64 + 1);
        versions.push(Version::new(self.now, Fields { number, ..fields }));
        versions.last().unwrap().clone()
    }

    fn act(mut self, action: &Action) -> Self {
        self.now = self.now.plus(STEP);
        let tombstone = Fields { op: Op::Del, writer: b"flusher", ..Fields::default() };
        match *action {
            Action::Put { key, value_bytes, ttl_ms } => {
                let (key, value) =
                    (keys()[key], value_bytes.map(|len| vec![self.now.unix_ms() as u8; len]));
                let deadline =
                    ttl_ms.and_then(|ttl| Deadline::from_unix_ms(self.now.unix_ms() + ttl));
                let version = self.add_to_model(
                    key,
                    Fields { value: value.as_deref(), deadline, ..Fields::default() },
                );
                self.store.apply(self.now, [Effect::Put(key, version)]).unwrap();
            }
            Action::Flush { db } => {
                let db = Db::new(db).unwrap();
                for key in keys().into_iter().filter(|key| key.db == db) {
                    if self.model_alive(key, self.now).is_some() {
                        self.add_to_model(key, tombstone);
                    }
                }
                self.store
                    .apply(self.now, [Effect::Flush(db, Version::new(self.now, tombstone))])
                    .unwrap();
            }
            Action::Tick => self.store.apply(self.now, []).unwrap(),
            Action::Cut => self.store.cut().write(Vec::new()).unwrap(),
            Action::Demote { ram_age_ms } => {
                self.store.demote(Duration::from_millis(ram_age_ms)).unwrap()
            }
            Action::Restart => {
                self.store.cut().write(b"restart".to_vec()).unwrap();
                self.store.sync().unwrap();
                drop(self.store);
                self.store = Store::open(self.dir.path(), MEMORY_BYTES).unwrap();
                assert_eq!(self.store.saved_state().unwrap().unwrap(), b"restart");
            }
            Action::Snapshot => {
                self.store.cut().write(Vec::new()).unwrap();
                let dir = TempDir::new().unwrap();
                let mut import = Import::create(dir.path(), MEMORY_BYTES).unwrap();
                self.store.export().stream(|chunk| go_on(|| import.add(&chunk).unwrap())).unwrap();
                import.finish().unwrap();
                self.store = Store::open(dir.path(), MEMORY_BYTES).unwrap();
                self.dir = dir;
            }
        }
        self
    }

    fn check_at(&self, time: Timestamp) {
        let view = self.store.view().rewind(time);
        let time = view.time();
        for (&key, versions) in &self.model {
            assert_eq!(
                view.alive(key).unwrap(),
                self.model_alive(key, time),
                "{key:?} at {time:?}"
            );
            let known: Vec<_> = versions.iter().filter(|v| v.timestamp <= time).cloned().collect();
            assert_eq!(view.newest(key).unwrap().as_ref(), known.last());
            assert_eq!(view.newest_number(key).unwrap(), known.last().map(|v| v.number));

            let mut seen = Vec::new();
            view.history(key, |v| go_on(|| seen.insert(0, v.borrowed().into_owned()))).unwrap();
            assert_eq!(seen, known);
            for (skipped, after) in
                [Timestamp::ZERO].into_iter().chain(known.iter().map(|v| v.timestamp)).enumerate()
            {
                let mut seen = Vec::new();
                view.history_after(key, after, |v| go_on(|| seen.push(v.number))).unwrap();
                assert_eq!(seen, known[skipped..].iter().map(|v| v.number).collect::<Vec<_>>());
            }
        }
        Db::all().take(2).for_each(|db| self.check_scan(&view, db));
    }

    fn check_scan(&self, view: &View<'_>, db: Db) {
        let in_db = keys().into_iter().filter(|key| key.db == db);
        let alive: Vec<_> =
            in_db.filter_map(|key| Some((key, self.model_alive(key, view.time())?))).collect();
        let (mut met, mut next) = (BTreeSet::new(), Some(ScanPosition::default()));
        while let Some(from) = next {
            let page = view.scan(db, from, 2).unwrap();
            assert!(page.keys.into_iter().all(|key| met.insert(key)), "a key is met twice");
            next = page.next;
        }
        assert!(alive.iter().all(|(key, _)| met.contains(&OwnedKey::from(*key))));
        for time in [view.time(), view.time().plus(3 * STEP)] {
            let expected = alive.iter().filter(|(_, version)| version.is_alive_at(time)).count();
            assert_eq!(view.count_alive_at(db, time).unwrap(), expected);
        }
    }

    fn check_what_is_stored(&self) {
        self.store.cut().write(Vec::new()).unwrap();
        let view = self.store.view();
        let mut changes = BTreeSet::new();
        for (&key, versions) in &self.model {
            let hashes = versions.iter().scan(Hash::default(), |hash, version| {
                *hash = hash.followed_by(key, version.timestamp, version.record());
                Some((version.timestamp, *hash))
            });
            assert_eq!(view.stored_hashes(key).unwrap(), hashes.collect::<Vec<_>>());
            changes.extend(versions.iter().map(|version| (version.timestamp, OwnedKey::from(key))));
        }

        let mut stored = Vec::new();
        view.stored_changes(Timestamp::ZERO, |at, key| go_on(|| stored.push((at, key.into()))))
            .unwrap();
        assert!(stored.is_sorted_by_key(|(at, _)| *at));
        assert_eq!(self.store.stats().unwrap().total_versions, stored.len() as u64);
        assert_eq!(BTreeSet::from_iter(stored), changes);
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 48,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_store_agrees_with_a_naive_model(actions in proptest::collection::vec((action(), 0..40u32), 1..120)) {
        let mut world = World::new();
        for (action, steps_back) in &actions {
            world = world.act(action);
            world.check_at(world.now);
            world.check_at(world.now.minus(STEP * *steps_back));
        }
        world.check_what_is_stored();
    }
}

#[test]
fn a_damaged_or_cut_snapshot_is_refused() {
    let world = World::new()
        .act(&Action::Put { key: 1, value_bytes: Some(100), ttl_ms: None })
        .act(&Action::Cut);
    let mut whole = Vec::new();
    world.store.export().stream(|chunk| go_on(|| whole.extend(chunk))).unwrap();
    let import = |chunk: &[u8]| {
        let dir = TempDir::new().unwrap();
        let mut import = Import::create(dir.path(), MEMORY_BYTES).unwrap();
        import.add(chunk).and_then(|()| import.finish()).map_err(|error| error.to_string())
    };
    let changed = |at: usize, byte: u8| [&whole[..at], &[byte], &whole[at + 1..]].concat();

    assert_eq!(import(&whole), Ok(()));
    assert!(import(&changed(whole.len() / 2, b'!')).unwrap_err().contains("checksum"));
    assert!(import(&whole[..whole.len() - 33]).unwrap_err().contains("ends too early"));
    assert!(import(&changed(0, 2)).unwrap_err().contains("has format 2"));
}
