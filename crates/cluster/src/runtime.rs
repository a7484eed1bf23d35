//! The [`Environment`] of a real node: tokio, threads, and the system's clock and randomness.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use asofkv_replication::{Env, Environment};
use futures_util::future::BoxFuture;
use tokio::runtime::Handle;

struct Tokio(Handle);

/// Uses the current tokio runtime, which must be multi-threaded.
pub fn current() -> Env {
    Arc::new(Tokio(Handle::current()))
}

impl Environment for Tokio {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn timer(&self, deadline: Instant) -> BoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep_until(deadline.into()))
    }

    fn sleep_blocking(&self, duration: Duration) {
        thread::sleep(duration);
    }

    fn random(&self) -> u64 {
        rand::random()
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.0.spawn(task);
    }

    fn spawn_on_thread(&self, name: &str, task: BoxFuture<'static, ()>) -> io::Result<()> {
        let runtime = self.0.clone();
        thread::Builder::new().name(name.to_owned()).spawn(move || runtime.block_on(task)).map(drop)
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        self.0.spawn_blocking(work);
    }

    fn block_in_place(&self, work: &mut dyn FnMut()) {
        tokio::task::block_in_place(work);
    }
}
