//! Tests that the vectors hold and free their items. The crate in `loom/` tests that they free none
//! too early.

use std::sync::Arc;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::epoch_vecs::{EpochGuard, EpochVecs};

/// Reclaims memory until `count` items are left. The guards of other tests can delay that.
fn reclaim_down_to(item: &Arc<()>, count: usize) {
    const TRIES: usize = 100_000_000;
    for _ in (0..TRIES).take_while(|_| Arc::strong_count(item) - 1 > count) {
        EpochGuard::new().reclaim();
    }
    assert_eq!(Arc::strong_count(item) - 1, count);
}

#[test]
fn an_item_is_freed_only_once_no_reader_can_see_it() {
    let (item, vecs) = (Arc::new(()), EpochVecs::new(1));
    vecs.write(0, &EpochGuard::new()).set(&[], vec![item.clone(); 100].into_iter());

    let reader = EpochGuard::new();
    vecs.write(0, &EpochGuard::new()).drop_oldest(90);
    (0..10).for_each(|_| EpochGuard::new().reclaim());
    assert_eq!(Arc::strong_count(&item) - 1, 100);
    assert_eq!(vecs.get(0, &reader).map(|(_, items)| items.len()), Some(10));

    drop(reader);
    reclaim_down_to(&item, 10);
    drop(vecs);
    assert_eq!(Arc::strong_count(&item), 1);
}

#[derive(Clone, Debug)]
enum Step {
    Set(Vec<u8>, usize),
    Clear,
    Push,
    DropOldest(usize),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        1 => (vec(any::<u8>(), 0..20), 0..5usize).prop_map(|(label, len)| Step::Set(label, len)),
        1 => Just(Step::Clear),
        20 => Just(Step::Push),
        4 => (0..8usize).prop_map(Step::DropOldest),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_cell_behaves_like_a_vec_and_drops_each_item_once(steps in vec(step(), 0..200)) {
        let (token, vecs) = (Arc::new(()), EpochVecs::new(1));
        let mut model: Option<(Vec<u8>, Vec<usize>)> = None;
        for (number, step) in steps.into_iter().enumerate() {
            let guard = EpochGuard::new();
            let mut writer = vecs.write(0, &guard);
            match (step, &mut model) {
                (Step::Set(label, len), _) => {
                    let (start, end) = label.split_at(label.len() / 2);
                    writer.set(&[start, end], (0..len).map(|number| (number, token.clone())));
                    model = Some((label, (0..len).collect()));
                }
                (Step::Clear, _) | (_, None) => {
                    writer.clear();
                    model = None;
                }
                (Step::Push, Some((_, numbers))) => {
                    writer.push((number, token.clone()));
                    numbers.push(number);
                }
                (Step::DropOldest(count), Some((_, numbers))) => {
                    writer.drop_oldest(count);
                    numbers.drain(..count.min(numbers.len().saturating_sub(1)));
                }
            }
            let found = vecs.get(0, &guard).map(|(label, items)| {
                (label.to_vec(), items.iter().map(|(number, _)| *number).collect())
            });
            prop_assert_eq!(&found, &model);
        }
        reclaim_down_to(&token, model.map_or(0, |(_, numbers)| numbers.len()));
    }
}
