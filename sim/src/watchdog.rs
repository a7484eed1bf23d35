//! Notices a simulation that is stuck inside one step, which simulated time cannot do.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// This is far longer than a step takes, and longer than a checker may search.
const LONGEST_SILENCE: Duration = Duration::from_secs(45);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

static HAS_PROGRESSED: AtomicBool = AtomicBool::new(false);

pub fn note_progress() {
    HAS_PROGRESSED.store(true, Relaxed);
}

/// Waits until the simulation's thread has finished. Returns false if it stops making progress.
pub fn wait_for<T>(simulation: &JoinHandle<T>) -> bool {
    let mut last_progress = Instant::now();
    while !simulation.is_finished() && last_progress.elapsed() < LONGEST_SILENCE {
        thread::sleep(POLL_INTERVAL);
        if HAS_PROGRESSED.swap(false, Relaxed) {
            last_progress = Instant::now();
        }
    }
    simulation.is_finished()
}
