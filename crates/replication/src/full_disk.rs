//! Waiting for space, for the writes to the log and the store that cannot be refused.

use std::time::Duration;

use crate::environment::Env;
use crate::error::{Error, Result};

/// How long a write that found the disk full waits before it tries again.
const FULL_DISK_PAUSE: Duration = Duration::from_millis(250);

/// Repeats a write while the disk is full, until `give_up` returns true. RocksDB accepts writes
/// again by itself, within seconds of space being freed.
pub fn retry_while_disk_is_full<T>(
    env: &Env,
    give_up: impl Fn() -> bool,
    mut write: impl FnMut() -> Result<T>,
) -> Result<T> {
    let mut written = write();
    if let Some(cause) = written.as_ref().err().filter(|cause| cause.is_lack_of_space()) {
        tracing::error!("waiting for room on the disk, as {cause}");
    }
    while written.as_ref().is_err_and(Error::is_lack_of_space) && !give_up() {
        env.sleep_blocking(FULL_DISK_PAUSE);
        written = write();
    }
    written
}
