//! Tracks and logs the failures of one activity that uses an object store, without flooding the log.

use std::time::{Duration, Instant};

use asofkv_replication::{Error::Store, Result};
use asofkv_store::Error;
use parking_lot::Mutex;

/// The pause after a failed round of a background job.
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Remembers why an activity is failing. It logs when the failure begins, when it ends, and once a
/// minute in between.
pub struct FailureLog {
    activity: &'static str,
    cause_and_last_logged: Mutex<Option<(String, Instant)>>,
}

impl FailureLog {
    const REMINDER_INTERVAL: Duration = Duration::from_secs(60);

    pub fn about(activity: &'static str) -> Self {
        Self { activity, cause_and_last_logged: Mutex::new(None) }
    }

    pub fn cause(&self) -> Option<String> {
        self.cause_and_last_logged.lock().as_ref().map(|(cause, _)| cause.clone())
    }

    /// Returns the cause, if the failure has occurred in the last few minutes.
    pub fn recent_cause(&self) -> Option<String> {
        let state = self.cause_and_last_logged.lock();
        let recent = state.as_ref().filter(|(_, at)| at.elapsed() < 5 * Self::REMINDER_INTERVAL);
        recent.map(|(cause, _)| cause.clone())
    }

    pub fn begin(&self, cause: &str) {
        let mut state = self.cause_and_last_logged.lock();
        let recently =
            state.take().map(|(_, at)| at).filter(|at| at.elapsed() < Self::REMINDER_INTERVAL);
        if recently.is_none() {
            tracing::warn!("{} fails: {cause}", self.activity);
        }
        *state = Some((cause.to_owned(), recently.unwrap_or_else(Instant::now)));
    }

    pub fn end(&self) {
        if self.cause_and_last_logged.lock().take().is_some() {
            tracing::info!("{} no longer fails", self.activity);
        }
    }

    /// Records the result of a background job's round, and pauses after a failure. Archive failures
    /// and a full disk give `None`. Any other error is the node's own, and is returned.
    pub async fn note_round<T>(&self, round: Result<T>) -> Result<Option<T>> {
        match round {
            Ok(outcome) => {
                self.end();
                return Ok(Some(outcome));
            }
            Err(Store(Error::ArchiveDown(cause))) => self.begin(&cause),
            Err(Store(cause @ (Error::Segment(..) | Error::DiskFull(_)))) => {
                self.begin(&cause.to_string())
            }
            Err(cause) => return Err(cause),
        }
        tokio::time::sleep(RETRY_PAUSE).await;
        Ok(None)
    }
}
