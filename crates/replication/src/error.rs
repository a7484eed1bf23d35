//! The errors that keep a node from starting, or stop it.

use std::io;
use std::path::{Path, PathBuf};

use asofkv_commands::UnknownFeature;

/// The release that this binary belongs to.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");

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

    /// An error of the [`LogStorage`](crate::log::LogStorage).
    #[error("the Raft log failed: {cause}")]
    Log { cause: String, is_lack_of_space: bool, is_damage: bool },

    /// The log no longer holds all that the node has acknowledged, so the node must not vote.
    #[error("the Raft log {0}")]
    LostLog(String),

    #[error("damaged data: {0}")]
    Damaged(String),

    #[error(
        "the cluster requires the feature {0:?}, which release {RELEASE} lacks; run a later release"
    )]
    MissingFeature(String),

    /// The node has recorded damage, and its next start rebuilds it from its peers.
    #[error("{0}; the next start rebuilds the node from its peers")]
    NeedsRebuild(String),

    /// Any other failure.
    #[error("{0}")]
    Stopped(String),
}

impl Error {
    /// Returns a function that adds `path` to an I/O error, for use with `map_err`.
    pub fn file(path: &Path) -> impl Fn(io::Error) -> Self {
        move |cause| Self::File { path: path.to_owned(), cause }
    }

    pub fn is_lack_of_space(&self) -> bool {
        match self {
            Self::Log { is_lack_of_space, .. } => *is_lack_of_space,
            Self::File { cause, .. } => cause.kind() == io::ErrorKind::StorageFull,
            cause => matches!(cause, Self::Store(asofkv_store::Error::DiskFull(_))),
        }
    }

    /// Whether stored data has been lost, so that a restart would not help.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Store(cause) => cause.is_damage(),
            Self::Log { is_damage, .. } => *is_damage,
            cause => matches!(cause, Self::Damaged(_) | Self::LostLog(_)),
        }
    }

    /// Returns the error for a node whose log is shorter than a peer remembers it.
    pub fn rolled_back() -> Self {
        let problem =
            "is older than a peer remembers it, so the data directory has been rolled back";
        Self::LostLog(problem.to_owned())
    }

    pub fn stopped(cause: impl ToString) -> Self {
        Self::Stopped(cause.to_string())
    }
}

// These conversions avoid `#[from]`, which would print each cause a second time as the source.
impl From<asofkv_store::Error> for Error {
    fn from(error: asofkv_store::Error) -> Self {
        Self::Store(error)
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
