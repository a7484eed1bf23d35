//! Where any part of the node reports a failure.
//!
//! Most failures stop the node. Damage to stored data does not, at first: it is handed to the
//! [`damage`](crate::damage) module, which decides when the cluster can spare the node.

use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::watch;

use crate::error::{Error, Result};

#[derive(Clone, Debug)]
pub struct Damage {
    pub cause: String,
    /// Whether Raft can go on, because the log still knows of every vote and entry that the node
    /// acknowledged, even if it cannot read one of those entries.
    pub can_vote: bool,
}

/// The first failure of each kind is kept.
#[derive(Clone, Default)]
pub struct Supervisor {
    stop: Arc<watch::Sender<Option<Stop>>>,
    damage: Arc<watch::Sender<Option<Damage>>>,
    /// Damage is only logged, so that what is still readable can be copied.
    is_salvaging: bool,
}

#[derive(Clone)]
enum Stop {
    Failed(String),
    NeedsRebuild(String),
}

impl Supervisor {
    pub fn new(is_salvaging: bool) -> Self {
        Self { is_salvaging, ..Self::default() }
    }

    pub fn report(&self, cause: &Error) {
        let stop = match cause {
            Error::NeedsRebuild(cause) => Stop::NeedsRebuild(cause.clone()),
            _ if !cause.is_damage() => Stop::Failed(cause.to_string()),
            _ if self.is_salvaging => return tracing::error!("{cause}"),
            _ => {
                let can_vote = !matches!(cause, Error::LostLog(_));
                return self.report_damage(Damage { cause: cause.to_string(), can_vote });
            }
        };
        self.stop.send_modify(|first| _ = first.get_or_insert(stop));
    }

    pub fn report_damage(&self, damage: Damage) {
        let can_vote = damage.can_vote;
        self.damage.send_modify(|first| first.get_or_insert(damage).can_vote &= can_vote);
    }

    /// Waits until the node must stop, and says why.
    pub async fn failure(&self) -> Error {
        match first_value(&self.stop).await {
            Stop::Failed(cause) => Error::Stopped(cause),
            Stop::NeedsRebuild(cause) => Error::NeedsRebuild(cause),
        }
    }

    pub fn damage(&self) -> Option<Damage> {
        self.damage.borrow().clone()
    }

    pub fn is_damaged(&self) -> bool {
        self.damage.borrow().is_some()
    }

    pub async fn damaged(&self) -> Damage {
        first_value(&self.damage).await
    }

    /// Runs a task that the node cannot do without.
    pub fn spawn(
        &self,
        name: &'static str,
        task: impl Future<Output = Result<()>> + Send + 'static,
    ) {
        let supervisor = self.clone();
        let task = std::panic::AssertUnwindSafe(task).catch_unwind();
        tokio::spawn(async move { supervisor.check(name, task.await) });
    }

    /// Like [`Supervisor::spawn`], for a task that relies on the store, and so ends if that is damaged.
    pub fn spawn_until_damaged(
        &self,
        name: &'static str,
        task: impl Future<Output = Result<()>> + Send + 'static,
    ) {
        let supervisor = self.clone();
        self.spawn(name, async move {
            tokio::select! {
                biased;
                _ = supervisor.damaged() => Ok(()),
                ending = task => ending,
            }
        });
    }

    /// Runs a thread that the node cannot do without.
    pub fn spawn_thread(
        &self,
        name: &'static str,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<std::thread::JoinHandle<()>> {
        let supervisor = self.clone();
        let work = std::panic::AssertUnwindSafe(work);
        let thread = std::thread::Builder::new().name(name.to_owned());
        thread
            .spawn(move || supervisor.check(name, std::panic::catch_unwind(work)))
            .map_err(Error::stopped)
    }

    fn check(&self, name: &str, ending: std::thread::Result<Result<()>>) {
        match ending {
            Ok(Ok(())) => {}
            Ok(Err(cause)) => self.report(&cause),
            Err(_) => self.report(&Error::Stopped(format!("a bug stopped the {name}"))),
        }
    }
}

async fn first_value<T: Clone>(slot: &watch::Sender<Option<T>>) -> T {
    let value = slot.subscribe().wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
    value.expect("the sender is borrowed, so the channel stays open")
}
