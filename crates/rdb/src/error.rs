//! The reasons for which a payload is refused.

/// Why a payload could not be decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The payload is too short, its checksum is wrong, or its version is unknown.
    #[error("the payload's version or checksum is wrong")]
    Footer,
    /// The payload holds a type that AsofKV lacks, such as a module's.
    #[error("the payload holds {0}, which AsofKV does not support")]
    Unsupported(&'static str),
    /// The payload decodes to more than the caller allows.
    #[error("the payload decodes to a value that is too large")]
    TooLarge,
    /// The payload breaks a rule of the format.
    #[error("the payload is malformed: {0}")]
    Malformed(&'static str),
}

impl Error {
    /// Describes the error without calling its subject a payload.
    pub(crate) fn cause(self) -> String {
        match self {
            Self::Unsupported(what) => format!("it holds {what}, which AsofKV does not support"),
            Self::TooLarge => "it is too large".to_owned(),
            Self::Malformed(problem) => problem.to_owned(),
            Self::Footer => self.to_string(),
        }
    }
}

/// Fails with [`Error::Malformed`] unless `condition` holds.
pub fn ensure(condition: bool, problem: &'static str) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(Error::Malformed(problem)) }
}
