//! The SDK's error type, and how gRPC statuses map to it.

use tonic::Code;

/// The result of every SDK call.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed. The variants are grouped by what the caller should do next. A failed write
/// may have been applied only if the error is [`Error::Uncertain`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request is invalid. Fix it before you send it again.
    #[error("{0}")]
    Invalid(String),
    /// The credentials are wrong, or the user lacks the permission. Use other credentials.
    #[error("{0}")]
    Denied(String),
    /// A compare-and-swap found another version, or no live key. Read the key again.
    #[error("{0}")]
    Conflict(String),
    /// The time is below the watermark, so its history is no longer retained. Read at a later time.
    #[error("{0}")]
    Compacted(String),
    /// The version has been erased, and can never be read again.
    #[error("{0}")]
    Erased(String),
    /// Sampling has dropped the version. The message names the nearest times that can be read.
    #[error("{0}")]
    Sampled(String),
    /// A node's memory or disk is full. Free some space before you retry.
    #[error("{0}")]
    Full(String),
    /// No quorum or no node could be reached in time, or the archive is failing. It is safe to
    /// retry.
    #[error("{0}")]
    Unavailable(String),
    /// A write was sent, but not confirmed in time. Read the key before you retry.
    #[error("{0}")]
    Uncertain(String),
    /// The endpoints now belong to another cluster, such as one restored from a backup. Discard
    /// what you read from the first cluster, and create a new client.
    #[error("{0}")]
    OtherCluster(String),
}

impl Error {
    /// Whether the write may have been applied, or may still be.
    pub fn is_uncertain(&self) -> bool {
        matches!(self, Self::Uncertain(_))
    }

    /// Classifies the gRPC status code and message that a node returned.
    ///
    /// gRPC itself uses some of the same status codes, for example for a broken connection. So the API
    /// defines a message's first word as the node's own error code, which tells the two apart.
    pub(crate) fn of(code: Code, message: String) -> Self {
        match code {
            Code::Unauthenticated | Code::PermissionDenied => Self::Denied(message),
            Code::FailedPrecondition if message.starts_with("WRONGCLUSTER") => {
                Self::OtherCluster(message)
            }
            Code::Aborted | Code::NotFound => Self::Conflict(message),
            Code::OutOfRange if message.starts_with("COMPACTED") => Self::Compacted(message),
            Code::OutOfRange if message.starts_with("ERASED") => Self::Erased(message),
            Code::OutOfRange if message.starts_with("SAMPLED") => Self::Sampled(message),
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
