//! Commands on a real store, with the clock in the test's hands.

mod bench;
mod blocking;
mod collections;
mod manual;
mod model;
mod scripts;
mod times;
mod undo;
mod wire;

/// Seeded, so that a failure comes back the same.
fn seeded(cases: u32) -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        cases,
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
