use tonic::Code;

/// What every call returns.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed, grouped by what to do next. Only after [`Error::Uncertain`] may a write have
/// been applied.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request is wrong: fix it.
    #[error("{0}")]
    Invalid(String),
    /// The credentials are wrong, or the user may not do that: get others.
    #[error("{0}")]
    Denied(String),
    /// A compare-and-swap found another version, or no live key: read again.
    #[error("{0}")]
    Conflict(String),
    /// The time is below the watermark: read at a later one.
    #[error("{0}")]
    Compacted(String),
    /// A node's memory or disk is full: make room.
    #[error("{0}")]
    Full(String),
    /// No quorum or no node could be reached in time, or the archive fails: it is safe to retry.
    #[error("{0}")]
    Unavailable(String),
    /// A write was sent, and not confirmed in time: read the key before you retry.
    #[error("{0}")]
    Uncertain(String),
    /// The endpoints now lead to another cluster, such as one restored from a backup: discard what
    /// was read from the first, and make a new client.
    #[error("{0}")]
    OtherCluster(String),
}

impl Error {
    /// Whether the write may have been applied, or may still be.
    pub fn is_uncertain(&self) -> bool {
        matches!(self, Self::Uncertain(_))
    }

    /// From what a node answered.
    pub(crate) fn of(code: Code, message: String) -> Self {
        match code {
            Code::Unauthenticated | Code::PermissionDenied => Self::Denied(message),
            Code::FailedPrecondition if message.starts_with("WRONGCLUSTER") => {
                Self::OtherCluster(message)
            }
            Code::Aborted | Code::NotFound => Self::Conflict(message),
            Code::OutOfRange if message.starts_with("COMPACTED") => Self::Compacted(message),
            Code::InvalidArgument | Code::OutOfRange => Self::Invalid(message),
            Code::ResourceExhausted if message.starts_with("OOM") => Self::Full(message),
            Code::DeadlineExceeded if message.starts_with("UNCERTAIN") => Self::Uncertain(message),
            _ => Self::Unavailable(message),
        }
    }

    pub(crate) fn unexpected() -> Self {
        Self::Uncertain("the node answered with another kind of response".to_owned())
    }
}
