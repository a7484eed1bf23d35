//! Access to S3, GCS or a directory, which the archive and the continuous backup share.

mod client;
mod failure_log;
mod url;
mod variables;

pub use self::client::{ObjectClient, ObjectStorage, Unavailable, unless_not_found};
pub use self::failure_log::FailureLog;
pub use self::url::{StorageUrl, install_crypto_provider};
