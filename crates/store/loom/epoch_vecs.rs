//! Checks the store's lock-free vectors with loom.
//!
//! This is a crate of its own, because `--cfg crossbeam_loom` would break the store's other
//! dependencies.

#![cfg(crossbeam_loom)]

#[allow(unsafe_code, dead_code)]
#[path = "../src/memory/epoch_vecs.rs"]
mod epoch_vecs;

use std::sync::Arc;

use epoch_vecs::{CellWriter, EpochGuard, EpochVecs};
use loom::cell::Cell;

/// Loom fails the test if a read of the cell is not ordered after its creation and before its drop.
struct Item {
    number: Cell<usize>,
}

#[allow(unsafe_code)]
// SAFETY: the cell is written only in `drop`; that this races no reader is what is under test.
unsafe impl Sync for Item {}

impl Drop for Item {
    fn drop(&mut self) {
        assert_ne!(self.number.replace(usize::MAX), usize::MAX, "dropped twice");
    }
}

fn item(number: usize) -> Item {
    let item = Item { number: Cell::new(0) };
    // Loom orders a write, but not a cell's creation, after the operations before it.
    item.number.set(number);
    item
}

const LABEL: &[u8] = b"label";

fn read(vecs: &EpochVecs<Item>) -> Vec<usize> {
    let guard = EpochGuard::new();
    let Some((label, items)) = vecs.get(0, &guard) else { return Vec::new() };
    let numbers: Vec<_> = items.iter().map(|item| item.number.get()).collect();
    assert!(label == LABEL && !numbers.is_empty());
    assert!(numbers.windows(2).all(|pair| pair[0] + 1 == pair[1]), "a gap in {numbers:?}");
    numbers
}

/// Races `write` against a reader, on a vector that starts with the items `0..len`.
///
/// The epoch guard is created before the write's item. Otherwise the guard's memory fence would
/// hide a missing release.
fn race(len: usize, write: fn(CellWriter<'_, Item>), end: &'static [usize]) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(2);
    model.max_branches = 100_000;
    model.check(move || {
        let vecs = Arc::new(EpochVecs::new(1));
        vecs.write(0, &EpochGuard::new()).set(&[LABEL], [item(0)].into_iter());
        (1..len).for_each(|number| vecs.write(0, &EpochGuard::new()).push(item(number)));

        let reader = loom::thread::spawn({
            let vecs = vecs.clone();
            move || read(&vecs)
        });
        write(vecs.write(0, &EpochGuard::new()));
        reclaim();
        reader.join().unwrap();

        loom::stop_exploring();
        assert_eq!(read(&vecs), end);
    });
}

/// Advances the epoch far enough to free what was just dropped, unless a reader holds it back.
fn reclaim() {
    (0..2).for_each(|_| EpochGuard::new().reclaim());
}

#[test]
fn a_reader_races_a_push_into_a_free_slot() {
    race(3, |mut cell| cell.push(item(3)), &[0, 1, 2, 3]);
}

#[test]
fn a_reader_races_a_push_that_moves_the_items() {
    race(2, |mut cell| cell.push(item(2)), &[0, 1, 2]);
}

#[test]
fn a_reader_races_the_dropping_of_old_items() {
    race(3, |mut cell| cell.drop_oldest(1), &[1, 2]);
}

#[test]
fn a_reader_races_a_drop_that_moves_the_rest() {
    race(4, |mut cell| cell.drop_oldest(9), &[3]);
}

#[test]
fn a_reader_races_the_replacement_of_a_vector() {
    race(2, |mut cell| cell.set(&[LABEL], [7, 8].into_iter().map(item)), &[7, 8]);
}

#[test]
fn a_reader_races_the_removal_of_a_vector() {
    race(2, |mut cell| cell.clear(), &[]);
}
