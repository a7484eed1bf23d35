//! Runs the background tasks that a node cannot do without, and collects their failures.
//!
//! Most failures stop the node. Damage to stored data does not, at first: a node whose log is
//! intact stops serving but keeps voting, until its cluster can do without it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{AbortHandle, BoxFuture, abortable};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::environment::Env;
use crate::error::{Error, Result};

/// Stored data that has been found to be corrupt or lost.
#[derive(Clone, Debug)]
pub struct Damage {
    pub cause: String,
    /// Whether Raft can go on, because the log still knows of every vote and entry that the node
    /// acknowledged, even if it cannot read one of those entries.
    pub can_vote: bool,
}

/// A shared handle for starting tasks and reporting failures.
#[derive(Clone)]
pub struct Supervisor(Arc<Shared>);

/// Only the first reason to stop and the first damage are kept.
struct Shared {
    env: Env,
    stop: watch::Sender<Option<Stop>>,
    damage: watch::Sender<Option<Damage>>,
    /// Damage is only logged, so that whatever is still readable can be copied.
    is_salvaging: bool,
    tasks: Mutex<Vec<AbortHandle>>,
}

#[derive(Clone)]
enum Stop {
    Failed(String),
    NeedsRebuild(String),
}

impl Supervisor {
    pub fn new(env: Env, is_salvaging: bool) -> Self {
        let (stop, damage, tasks) = Default::default();
        Self(Arc::new(Shared { env, stop, damage, is_salvaging, tasks }))
    }

    /// Marks the node as damaged if that is what the error means, and otherwise stops it.
    pub fn report(&self, cause: &Error) {
        let stop = match cause {
            Error::NeedsRebuild(cause) => Stop::NeedsRebuild(cause.clone()),
            _ if !cause.is_damage() => Stop::Failed(cause.to_string()),
            _ if self.0.is_salvaging => return tracing::error!("{cause}"),
            _ => {
                let can_vote = !matches!(cause, Error::LostLog(_));
                return self.report_damage(Damage { cause: cause.to_string(), can_vote });
            }
        };
        self.0.stop.send_modify(|first| _ = first.get_or_insert(stop));
    }

    pub fn report_damage(&self, damage: Damage) {
        let can_vote = damage.can_vote;
        self.0.damage.send_modify(|first| first.get_or_insert(damage).can_vote &= can_vote);
    }

    /// Waits until the node must stop, and returns the reason.
    pub async fn failure(&self) -> Error {
        match first_value(&self.0.stop).await {
            Stop::Failed(cause) => Error::Stopped(cause),
            Stop::NeedsRebuild(cause) => Error::NeedsRebuild(cause),
        }
    }

    pub fn damage(&self) -> Option<Damage> {
        self.0.damage.borrow().clone()
    }

    pub fn is_damaged(&self) -> bool {
        self.0.damage.borrow().is_some()
    }

    /// Waits until damage has been reported.
    pub async fn damaged(&self) -> Damage {
        first_value(&self.0.damage).await
    }

    /// Runs a task, and reports its error or panic.
    pub fn spawn(&self, name: &'static str, task: impl Task) {
        self.0.env.spawn(self.supervise(name, task));
    }

    /// Like [`Self::spawn`], for a task that relies on the store, and so ends if that is damaged.
    pub fn spawn_until_damaged(&self, name: &'static str, task: impl Task) {
        let supervisor = self.clone();
        self.spawn(name, async move {
            tokio::select! {
                biased;
                _ = supervisor.damaged() => Ok(()),
                result = task => result,
            }
        });
    }

    /// Like [`Self::spawn`], for a task that blocks between its awaits.
    pub fn spawn_on_thread(&self, name: &'static str, task: impl Task) -> Result<()> {
        self.0.env.spawn_on_thread(name, self.supervise(name, task)).map_err(Error::stopped)
    }

    /// Runs work on the calling thread, and reports its error or panic.
    pub fn run(&self, name: &str, work: impl FnOnce() -> Result<()>) {
        self.check(name, catch_unwind(AssertUnwindSafe(work)));
    }

    /// Like [`Self::run`], for a task that ends by itself.
    pub async fn report_failure_of(self, name: &'static str, task: impl Task) {
        self.check(name, AssertUnwindSafe(task).catch_unwind().await);
    }

    /// Ends every task at its next await.
    pub fn cancel_tasks(&self) {
        self.0.tasks.lock().drain(..).for_each(|task| task.abort());
    }

    fn supervise(&self, name: &'static str, task: impl Task) -> BoxFuture<'static, ()> {
        let (task, handle) = abortable(self.clone().report_failure_of(name, task));
        self.0.tasks.lock().push(handle);
        Box::pin(task.map(drop))
    }

    fn check(&self, name: &str, result: std::thread::Result<Result<()>>) {
        match result {
            Ok(Ok(())) => {}
            Ok(Err(cause)) => self.report(&cause),
            Err(_) => self.report(&Error::Stopped(format!("a bug stopped the {name}"))),
        }
    }
}

/// A future that a [`Supervisor`] can run.
pub trait Task: Future<Output = Result<()>> + Send + 'static {}

impl<F: Future<Output = Result<()>> + Send + 'static> Task for F {}

async fn first_value<T: Clone>(slot: &watch::Sender<Option<T>>) -> T {
    let value = slot.subscribe().wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
    value.expect("the sender is borrowed, so the channel stays open")
}
