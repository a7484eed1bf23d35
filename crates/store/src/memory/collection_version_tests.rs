use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::collection_version::CollectionVersion;
use crate::model::{Collection, CollectionHeader, Error, Fields, Kind, Member, MemberChange};
use crate::model::{Result, SlowTier, Timestamp, Version};

const GENERATION: Timestamp = Timestamp(1);

/// A member's name, and its new score or `None` to remove it.
type Change = (u8, Option<u8>);

/// The versions of a sorted set, each with a tree that was built separately.
struct Chain(Vec<(Arc<CollectionVersion>, Collection)>);

impl Chain {
    fn new() -> Self {
        let empty = Collection::new(Kind::SortedSet);
        let first = version(GENERATION, &empty, &[]);
        Self(vec![(
            CollectionVersion::new(&first, &first.collection_header().unwrap(), empty.clone(), 0),
            empty,
        )])
    }

    fn push(&mut self, changes: &[Change]) {
        let time = Timestamp(self.0.len() as u64 + 1);
        let mut expected = self.0.last().unwrap().1.clone();
        for &(name, score) in changes {
            match score {
                Some(score) => {
                    expected.insert(Member::written(time, None, &[name], 0, &[score; 8]))
                }
                None => expected.remove(&[name]),
            };
        }
        expected.counters = [time.0, 7];
        let next = self.follow_head_with(&version(time, &expected, changes)).unwrap();
        self.0.push((next, expected));
    }

    fn follow_head_with(&self, version: &Version<'_>) -> Result<Arc<CollectionVersion>> {
        self.0.last().unwrap().0.followed_by(version, &version.collection_header().unwrap())
    }

    fn check(&self, index: usize) {
        let (version, expected) = &self.0[index];
        let members = version.members(|| Ok(())).unwrap().unwrap();
        assert_eq!(Vec::from_iter(members.iter()), Vec::from_iter(expected.iter()));
        assert!(expected.iter().all(|member| members.get(member.name()) == Some(member)));
        assert_eq!(members.counters, expected.counters);
        assert_eq!(members.member_bytes(), expected.member_bytes());
    }

    fn is_quick_to_read(&self, index: usize) -> bool {
        self.0[index].0.members(|| Err(Error::WouldBlock(SlowTier::Disk))).is_ok()
    }
}

fn version(time: Timestamp, after: &Collection, changes: &[Change]) -> Version<'static> {
    let parts = changes.iter().map(|&(name, score)| ([name], score.map(|score| [score; 8])));
    let parts = Vec::from_iter(parts);
    let changes = parts.iter().map(|(name, score)| MemberChange {
        is_removal: score.is_none(),
        name,
        place: 0,
        value: score.as_ref().map_or(&[], |score| score),
    });
    let value = CollectionHeader::encode(time, GENERATION, after, changes);
    Version::new(time, Fields { kind: Kind::SortedSet, value: Some(&value), ..Fields::default() })
}

#[test]
fn a_long_undo_is_slow_work_and_is_done_only_once() {
    let mut chain = Chain::new();
    (0..1000).for_each(|n| chain.push(&[(n as u8, Some(1))]));
    assert!(chain.is_quick_to_read(990));
    assert!(!chain.is_quick_to_read(10));

    chain.check(5);
    assert!(chain.is_quick_to_read(10));
}

#[test]
fn after_a_read_of_the_past_new_versions_need_no_undoing() {
    let mut chain = Chain::new();
    chain.0[0].0.note_read_of_the_past();
    (0..1000).for_each(|n| chain.push(&[(n as u8, Some(1))]));
    assert!(chain.is_quick_to_read(0));
    chain.check(0);
}

#[test]
fn a_version_whose_successor_has_left_ram_has_no_members() {
    let mut chain = Chain::new();
    chain.push(&[(1, Some(1))]);
    chain.0.pop();
    assert!(chain.0[0].0.members(|| Ok(())).unwrap().is_none());
}

#[test]
fn a_version_with_the_wrong_size_leaves_the_head_as_it_was() {
    let mut chain = Chain::new();
    chain.push(&[(1, Some(1)), (2, Some(2))]);
    let changes = [(1, Some(9)), (2, None), (3, Some(3))];
    let damaged = version(Timestamp(3), &Collection::new(Kind::SortedSet), &changes);

    assert!(matches!(chain.follow_head_with(&damaged), Err(Error::Damaged(_))));
    chain.check(1);
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        cases: 64,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_version_has_its_members_in_any_order_of_reads_and_writes(
        steps in vec(
            (
                prop_oneof![9 => 0..6usize, 1 => 60..70usize].prop_flat_map(|count| {
                    vec((0..12u8, proptest::option::weighted(0.7, 0..5u8)), count)
                }),
                proptest::option::weighted(0.2, any::<prop::sample::Index>()),
            ),
            1..40,
        ),
    ) {
        let mut chain = Chain::new();
        for (changes, read) in steps {
            chain.push(&changes);
            read.into_iter().for_each(|read| chain.check(read.index(chain.0.len())));
            let (before, expected) = &chain.0[chain.0.len() - 2];
            for (name, _) in changes {
                let old = before.member_before_change(&[name]).unwrap();
                prop_assert_eq!(old.as_ref(), expected.get(&[name]));
            }
        }
        (0..chain.0.len()).for_each(|index| chain.check(index));
    }
}
