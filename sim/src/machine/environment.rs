//! A node's timers and tasks, all on the simulator's one thread.
//!
//! Work that may block runs as an ordinary task. It cannot be interrupted, so the time that it would
//! wait for the disk passes before it instead.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::ready;
use std::time::{Duration, Instant};

use asofkv_replication::Environment;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::sleep;

use super::disk::Disk;

thread_local! {
    static IS_CALLER_BLOCKED: Cell<bool> = const { Cell::new(false) };
}

/// Whether the running task must finish without waiting, because a blocked caller needs its result.
pub fn is_caller_blocked() -> bool {
    IS_CALLER_BLOCKED.get()
}

pub struct SimEnvironment {
    pub disk: Arc<Disk>,
}

impl Environment for SimEnvironment {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn timer(&self, deadline: Instant) -> BoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep_until(deadline.into()))
    }

    fn sleep_blocking(&self, _: Duration) {
        unreachable!("a node blocks only to wait for disk space, and a simulated disk never fills");
    }

    fn random(&self) -> u64 {
        rand::random()
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }

    fn spawn_for_blocked_caller(&self, task: BoxFuture<'static, ()>) {
        IS_CALLER_BLOCKED.set(true);
        tokio::task::unconstrained(task).now_or_never();
        IS_CALLER_BLOCKED.set(false);
    }

    fn spawn_on_thread(&self, _: &str, mut task: BoxFuture<'static, ()>) -> io::Result<()> {
        let (disk, mut wait) = (self.disk.clone(), None);
        tokio::spawn(poll_fn(move |cx| {
            wait = wait.take().or_else(|| disk.wait_time().map(|time| Box::pin(sleep(time))));
            if let Some(wait) = &mut wait {
                ready!(wait.as_mut().poll(cx));
            }
            wait = None;
            task.as_mut().poll(cx)
        }));
        Ok(())
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        let wait = self.disk.wait_time();
        tokio::spawn(async move {
            if let Some(time) = wait {
                sleep(time).await;
            }
            work();
        });
    }

    fn block_in_place(&self, work: &mut dyn FnMut()) {
        work();
    }
}
