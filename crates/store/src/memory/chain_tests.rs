//! Tests that a chain frees its items. The crate in `loom/` tests that it frees none too early.

use std::sync::Arc;

use super::chain::{Chain, EpochGuard};

#[test]
fn every_item_is_freed_once_no_reader_can_see_it() {
    let item = Arc::new(());
    let held = || Arc::strong_count(&item) - 1;
    let chain = Chain::new(item.clone());
    (1..100).for_each(|_| chain.push(item.clone(), &EpochGuard::new()));

    let reader = EpochGuard::new();
    chain.drop_oldest(90, &EpochGuard::new());
    (0..10).for_each(|_| EpochGuard::new().reclaim());
    assert_eq!((held(), chain.items(&reader).len()), (100, 10));

    drop(reader);
    (0..10).for_each(|_| EpochGuard::new().reclaim());
    assert_eq!(held(), 10);
    drop(chain);
    assert_eq!(held(), 0);
}
