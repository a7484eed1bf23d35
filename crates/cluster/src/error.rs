use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use asofkv_commands::UnknownFeature;
use futures_util::FutureExt;
use tokio::sync::watch;

use crate::config::RELEASE;

pub type Result<T> = std::result::Result<T, Error>;

/// Why a node cannot start, or cannot go on. A refused request is a reply, never one of these.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}: {cause}", path.display())]
    File { path: PathBuf, cause: io::Error },

    #[error("the data directory {} {problem}", path.display())]
    DataDir { path: PathBuf, problem: String },

    #[error("the store failed: {0}")]
    Store(asofkv_store::Error),

    #[error("the Raft log failed: {0}")]
    Log(rocksdb::Error),

    /// The log no longer holds all that the node has acknowledged, so the node must not vote.
    #[error("the Raft log {0}")]
    LostLog(String),

    #[error("damaged data: {0}")]
    Damaged(String),

    #[error(
        "the cluster requires the feature {0:?}, which release {RELEASE} lacks; run a later release"
    )]
    MissingFeature(String),

    #[error("the backup {0}")]
    Backup(String),

    #[error("{0}")]
    Stopped(String),
}

impl Error {
    pub(crate) fn file(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::File { path: path.to_owned(), cause }
    }

    pub(crate) fn is_lack_of_space(&self) -> bool {
        match self {
            Self::Log(cause) => asofkv_store::Error::is_lack_of_space(cause),
            Self::File { cause, .. } => cause.kind() == io::ErrorKind::StorageFull,
            cause => matches!(cause, Self::Store(asofkv_store::Error::DiskFull(_))),
        }
    }

    pub(crate) fn stopped(cause: impl ToString) -> Self {
        Self::Stopped(cause.to_string())
    }
}

// Not `#[from]`, which would print each cause a second time as the source.
impl From<asofkv_store::Error> for Error {
    fn from(error: asofkv_store::Error) -> Self {
        Self::Store(error)
    }
}

impl From<rocksdb::Error> for Error {
    fn from(error: rocksdb::Error) -> Self {
        Self::Log(error)
    }
}

impl From<UnknownFeature> for Error {
    fn from(UnknownFeature(name): UnknownFeature) -> Self {
        Self::MissingFeature(name)
    }
}

impl From<prost::DecodeError> for Error {
    fn from(error: prost::DecodeError) -> Self {
        Self::Damaged(error.to_string())
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::stopped(error)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

/// Where any part of the node reports that it cannot go on. The first cause is kept.
#[derive(Clone, Default)]
pub struct Alarm(Arc<watch::Sender<Option<String>>>);

impl Alarm {
    pub fn raise(&self, cause: &Error) {
        self.0.send_modify(|first| _ = first.get_or_insert_with(|| cause.to_string()));
    }

    pub async fn raised(&self) -> Error {
        let mut cause = self.0.subscribe();
        let cause = cause.wait_for(Option::is_some).await.ok().and_then(|cause| cause.clone());
        Error::Stopped(cause.unwrap_or_default())
    }

    /// Runs a task that the node cannot do without.
    pub fn spawn(
        &self,
        name: &'static str,
        task: impl Future<Output = Result<()>> + Send + 'static,
    ) {
        let alarm = self.clone();
        let task = std::panic::AssertUnwindSafe(task).catch_unwind();
        tokio::spawn(async move { alarm.check(name, task.await) });
    }

    /// Runs a thread that the node cannot do without.
    pub fn spawn_thread(
        &self,
        name: &'static str,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<std::thread::JoinHandle<()>> {
        let alarm = self.clone();
        let work = std::panic::AssertUnwindSafe(work);
        let thread = std::thread::Builder::new().name(name.to_owned());
        thread
            .spawn(move || alarm.check(name, std::panic::catch_unwind(work)))
            .map_err(Error::stopped)
    }

    fn check(&self, name: &str, ending: std::thread::Result<Result<()>>) {
        match ending {
            Ok(Ok(())) => {}
            Ok(Err(cause)) => self.raise(&cause),
            Err(_) => self.raise(&Error::Stopped(format!("a bug stopped the {name}"))),
        }
    }
}
