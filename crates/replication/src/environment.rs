//! Time, randomness and tasks, as a trait.
//!
//! A Raft group takes all three from an [`Environment`], so that a test can run it on simulated
//! time with a seeded generator. `clippy.toml` bans the ambient versions.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use crate::error::{Error, Result};

/// A shared handle to an [`Environment`].
pub type Env = Arc<dyn Environment>;

/// The source of a group's time, randomness and tasks.
pub trait Environment: Send + Sync + 'static {
    /// Reads the monotonic clock, which is used only for timeouts and pacing.
    fn now(&self) -> Instant;

    /// Returns a future that completes at `deadline`.
    fn timer(&self, deadline: Instant) -> BoxFuture<'static, ()>;

    /// Blocks the calling thread. Only work that is allowed to block may call it.
    fn sleep_blocking(&self, duration: Duration);

    fn random(&self) -> u64;

    /// Starts a task that never blocks.
    fn spawn(&self, task: BoxFuture<'static, ()>);

    /// Like [`Self::spawn`], but the calling thread blocks next, until the task ends or is dropped.
    /// An environment with only one thread must therefore finish or drop it before it returns.
    fn spawn_for_blocked_caller(&self, task: BoxFuture<'static, ()>) {
        self.spawn(task);
    }

    /// Starts a long-lived task that may block between its awaits.
    fn spawn_on_thread(&self, name: &str, task: BoxFuture<'static, ()>) -> io::Result<()>;

    /// Starts work that may block.
    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>);

    /// Runs slow work in the calling task, without holding up other tasks.
    fn block_in_place(&self, work: &mut dyn FnMut());
}

impl dyn Environment {
    pub fn since(&self, earlier: Instant) -> Duration {
        self.now().saturating_duration_since(earlier)
    }

    /// Waits until `deadline`. The timer is created at the first poll, so a branch that `select!`
    /// never polls costs nothing.
    pub async fn sleep_until(&self, deadline: Instant) {
        self.timer(deadline).await;
    }

    pub async fn sleep(&self, duration: Duration) {
        self.timer(self.now() + duration).await;
    }

    /// Returns `None` if `future` has not completed by `deadline`.
    pub async fn timeout_at<F: Future>(&self, deadline: Instant, future: F) -> Option<F::Output> {
        tokio::select! {
            biased;
            output = future => Some(output),
            () = self.sleep_until(deadline) => None,
        }
    }

    pub async fn timeout<F: Future>(&self, limit: Duration, future: F) -> Option<F::Output> {
        self.timeout_at(self.now() + limit, future).await
    }

    /// Waits until the runtime has polled its sockets, and has run the tasks that were ready then.
    /// Unlike a plain yield, this also works in a task that has a thread of its own.
    pub async fn ready_tasks_have_run(&self) {
        let (send, has_run) = oneshot::channel::<()>();
        self.spawn(Box::pin(async move {
            tokio::task::yield_now().await;
            drop(send);
        }));
        let _ = has_run.await;
    }

    /// Returns a random id. It is never 0, which stands for no id.
    pub fn random_id(&self) -> u64 {
        self.random().max(1)
    }

    /// Starts work that may block, and returns a future for its result.
    pub fn run_blocking<T, F>(&self, work: F) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> Result<T> + Send + 'static,
    {
        let (send, result) = oneshot::channel();
        self.spawn_blocking(Box::new(move || drop(send.send(work()))));
        outcome_of(result)
    }

    /// Starts a task that may block between its awaits, and returns a future for its result.
    pub fn run_on_thread<T, F>(
        &self,
        name: &str,
        task: F,
    ) -> impl Future<Output = Result<T>> + use<T, F>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (send, result) = oneshot::channel();
        let started = self.spawn_on_thread(name, Box::pin(async { drop(send.send(task.await)) }));
        async {
            started.map_err(Error::stopped)?;
            outcome_of(result).await
        }
    }

    /// Blocks the calling thread until `task` has ended, even inside another task. Returns `None`
    /// if the task was dropped.
    pub fn wait_blocking<T: Send + 'static>(
        &self,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Option<T> {
        let (send, output) = std::sync::mpsc::sync_channel(1);
        self.spawn_for_blocked_caller(Box::pin(async move { drop(send.send(task.await)) }));
        output.recv().ok()
    }

    /// Calls [`Environment::block_in_place`] for work that has a result.
    pub fn run_in_place<T>(&self, work: impl FnOnce() -> T) -> T {
        let (mut work, mut result) = (Some(work), None);
        self.block_in_place(&mut || result = work.take().map(|work| work()));
        result.expect("an environment runs the work exactly once")
    }
}

async fn outcome_of<T>(job: oneshot::Receiver<Result<T>>) -> Result<T> {
    job.await.map_err(|_| Error::stopped("a bug stopped a background job"))?
}
