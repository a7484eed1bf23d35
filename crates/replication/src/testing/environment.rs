//! An environment with seeded randomness, whose clock can stand still.

#![expect(clippy::disallowed_methods, reason = "it implements the trait")]

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use crate::environment::{Env, Environment};

pub fn now() -> Instant {
    Instant::now()
}

pub struct TestEnvironment {
    frozen_at: Option<Mutex<Instant>>,
    last_random: AtomicU64,
}

impl TestEnvironment {
    /// Runs on the current tokio runtime, in real time.
    pub fn running(seed: u64) -> Env {
        Arc::new(Self { frozen_at: None, last_random: seed.into() })
    }

    /// Time passes only when the test says so, so no result depends on the speed of the machine.
    pub fn frozen() -> Arc<Self> {
        Arc::new(Self { frozen_at: Some(now().into()), last_random: 0.into() })
    }

    /// Moves a frozen clock forward. Its timers still do not fire.
    pub fn advance(&self, time: Duration) {
        *self.frozen_at.as_ref().unwrap().lock() += time;
    }
}

impl Environment for TestEnvironment {
    fn now(&self) -> Instant {
        self.frozen_at.as_ref().map_or_else(now, |at| *at.lock())
    }

    fn timer(&self, deadline: Instant) -> BoxFuture<'static, ()> {
        match self.frozen_at {
            Some(_) => Box::pin(std::future::pending()),
            None => Box::pin(tokio::time::sleep_until(deadline.into())),
        }
    }

    fn sleep_blocking(&self, _: Duration) {
        unreachable!("no test fills the disk");
    }

    fn random(&self) -> u64 {
        // Different seeds give different sequences, and none repeats a number.
        let count = self.last_random.fetch_add(1 << 16, Relaxed) + (1 << 16);
        count.wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }

    fn spawn_on_thread(&self, _: &str, task: BoxFuture<'static, ()>) -> io::Result<()> {
        self.spawn(task);
        Ok(())
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        tokio::task::spawn_blocking(work);
    }

    fn block_in_place(&self, work: &mut dyn FnMut()) {
        work();
    }
}
