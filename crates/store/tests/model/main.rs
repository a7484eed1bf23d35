//! Compares two stores with a naive model, over random histories.
//!
//! Write-behind, demotion, archiving, garbage collection, restarts and snapshots happen at random
//! points. None of them may change an answer; only a watermark may.

mod audit;
mod cases;
mod checks;
mod naive;
mod world;

use asofkv_store::{Db, Store, StoreOptions, Timestamp, Version};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::checks::{check_counts, check_members, check_view, check_what_is_stored};
use crate::naive::{MEMBERS, NAMES, keys};
use crate::world::{Action, MEMORY_BYTES, STEP, World, go_on};

fn action() -> impl Strategy<Value = Action> {
    let value_bytes = proptest::option::weighted(0.8, prop_oneof![0..20usize, 3000..9000usize]);
    // Most writes go to a few keys, so that version blocks are long and the two stores divide them
    // differently.
    let key = prop_oneof![0..keys().len(), 1..3usize];
    let put = (key, value_bytes, proptest::option::weighted(0.3, -1..12i64));
    // Some values are large enough that ending their generation takes several steps.
    let bytes = prop_oneof![12 => 0..20usize, 1 => 70_000..140_000usize];
    let changes =
        proptest::collection::vec((0..MEMBERS, proptest::option::weighted(0.7, bytes)), 0..5);
    let between = prop_oneof![4 => Just(Action::WriteBehind), 1 => Just(Action::Restart), 1 => Just(Action::Snapshot)];
    let staged = (1..4usize, changes.clone(), between);
    let edit = (
        1..4usize,
        proptest::bool::weighted(0.1),
        changes,
        proptest::option::weighted(0.2, 1..12i64),
    );
    let survivor =
        proptest::option::weighted(0.3, (0..NAMES.len(), proptest::option::of(1..12i64)));
    let patch = (
        2..5usize,
        0..5000usize,
        prop_oneof![0..3usize, 0..5000usize],
        proptest::option::weighted(0.2, 1..12i64),
    );
    let raise = (0..NAMES.len(), prop_oneof![0..4u32, 0..80u32]);
    prop_oneof![
        50 => put.prop_map(|(key, value_bytes, ttl_ms)| Action::Put { key, value_bytes, ttl_ms }),
        40 => edit.prop_map(|(key, starts_anew, changes, ttl_ms)| Action::Edit { key, starts_anew, changes, ttl_ms }),
        3 => (0..2u8, survivor).prop_map(|(db, survivor)| Action::Flush { db, survivor }),
        20 => patch.prop_map(|(key, at, len, ttl_ms)| Action::Patch { key, part: at..at + len, ttl_ms }),
        3 => staged.prop_map(|(key, changes, between)| Action::StagedEdit { key, changes, between: between.into() }),
        2 => Just(Action::Tick),
        5 => raise.prop_map(|(prefix, steps_back)| Action::Raise { prefix, steps_back }),
        12 => Just(Action::WriteBehind),
        8 => prop_oneof![0..500usize, 0..20_000usize].prop_map(|bytes| Action::StagedWriteBehind { bytes }),
        10 => prop_oneof![Just(0), 0..10u64].prop_map(|ram_age_ms| Action::Demote { ram_age_ms }),
        10 => (1..12usize).prop_map(|steps| Action::CollectGarbage { steps }),
        8 => (0..8u64).prop_map(|age_ms| Action::Archive { age_ms }),
        14 => Just(Action::Adopt),
        3 => Just(Action::RemoveObsolete),
        2 => Just(Action::Pin),
        3 => Just(Action::Unpin),
        4 => (0..3usize, 0..20u32, 1..40usize).prop_map(|(prefix, steps_back, page_steps)| Action::Audit { prefix, steps_back, page_steps }),
        8 => (0..keys().len()).prop_map(|key| Action::Load { key }),
        1 => Just(Action::Restart),
        1 => Just(Action::Snapshot),
    ]
}

impl World {
    fn check(&self, on: usize, steps_back: u32) {
        let (node, view) =
            (&self.nodes[on], self.nodes[on].store.view().with_archive(&self.archive));
        let view = if on == 0 { view } else { view.long_lived() };
        check_counts(&self.model, &node.store);
        check_view(&self.model, &view, false);
        check_view(&self.model, &view.rewind(self.now.minus(STEP * steps_back)), false);
        if let Some((_, time)) = node.pin {
            check_view(&self.model, &view.rewind_pinned(time), true);
        }
    }
}

/// Checks that replaying a store's history into a new one gives the same keys.
fn check_replay(world: &World) {
    let [dir, scratch] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    let options = StoreOptions::new(MEMORY_BYTES / 64).with_resident_bytes(0);
    let target = Store::open_with(dir.path(), options).unwrap();
    let source = world.nodes[0].store.view().with_archive(&world.archive);
    assert_eq!(source.replay(source.time(), &target, scratch.path()).unwrap(), 0);
    target.begin_write_behind().write(b"").unwrap();
    for key in keys() {
        for version in world.model.visible(key, source.time()) {
            let view = target.view().rewind(version.timestamp.max(world.model.watermark(key.name)));
            let (found, expected) = (view.alive(key).unwrap(), world.model.alive(key, view.time()));
            assert_eq!(found.as_ref().map(Version::header), expected.as_ref().map(Version::header));
            assert!(found.as_ref().map(Version::value) == expected.as_ref().map(Version::value));
            found.iter().for_each(|found| check_members(&world.model, &view, key, found));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn two_stores_agree_with_a_naive_model(
        actions in proptest::collection::vec((0..2usize, action(), 0..60u32), 1..250),
        evicts_from in prop_oneof![2 => Just(0), 2 => 0..100usize, 1 => Just(usize::MAX)],
    ) {
        let mut world = World::new();
        for (step, (on, action, steps_back)) in actions.iter().enumerate() {
            if step == evicts_from {
                world.act(*on, &Action::AllowEviction);
            }
            world.act(*on, action);
            world.check(*on, *steps_back);
        }

        world.settle(true);
        world.act(0, &Action::Audit { prefix: 0, steps_back: 0, page_steps: 1 });
        for (on, node) in world.nodes.iter().enumerate() {
            world.check(on, 150);
            check_what_is_stored(&world.model, &node.store, &world.archive);
        }

        check_replay(&world);

        // With the watermark at the present, only live heads are left, in any tier or index.
        world.act(0, &Action::Raise { prefix: 0, steps_back: 0 });
        world.settle(false);
        world.act(0, &Action::Raise { prefix: 0, steps_back: 0 });
        world.settle(false);
        let alive = keys().into_iter().filter_map(|key| world.model.alive(key, world.now)).count();
        for node in &world.nodes {
            let stats = node.store.stats().unwrap();
            assert_eq!(stats.total_versions, alive as u64);
            assert_eq!(stats.ram_versions, node.store.resident_keys());
            assert!(stats.ram_versions == alive as u64 || evicts_from < actions.len());
            assert_eq!((stats.segments, stats.archived_bytes), (0, 0));
            let view = node.store.view();
            assert_eq!(view.stored_changes(Timestamp::ZERO).unwrap(), []);
            assert_eq!(Db::all().map(|db| view.names(db, b"", b"").unwrap().count()).sum::<usize>(), alive);
            check_what_is_stored(&world.model, &node.store, &world.archive);
        }
        assert!(world.archive.segments.lock().unwrap().is_empty());

        // Once those are deleted too, no member, index entry or byte of RAM may be left.
        (0..2).for_each(|db| world.act(0, &Action::Flush { db, survivor: None }));
        for _ in 0..2 {
            world.settle(false);
            world.act(0, &Action::Raise { prefix: 0, steps_back: 0 });
        }
        world.settle(false);
        for node in &world.nodes {
            let mut exported = 0;
            node.store.export().stream(|chunk| go_on(|| exported += chunk.len())).unwrap();
            assert!(exported < 200, "{exported} bytes are left");
            assert_eq!((node.store.stats().unwrap().ram_bytes, node.store.head_bytes()), (0, 0));
        }
    }
}
