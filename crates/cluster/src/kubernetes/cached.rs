//! Shares one recent answer of the API between callers, so that an idle node makes no requests.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::api::{Api, ApiError};
use crate::object_storage::FailureLog;

const MAX_AGE: Duration = Duration::from_millis(500);

pub type Answer = Result<Arc<Value>, ApiError>;

/// The latest answer for one path.
pub struct Cached {
    api: Arc<Api>,
    path: String,
    failures: FailureLog,
    state: watch::Sender<State>,
}

#[derive(Default)]
struct State {
    latest: Option<(Instant, Answer)>,
    is_fetching: bool,
}

impl Cached {
    pub fn new(api: Arc<Api>, path: String, activity: &'static str) -> Arc<Self> {
        Arc::new(Self {
            api,
            path,
            failures: FailureLog::about(activity),
            state: Default::default(),
        })
    }

    /// Returns a fresh answer, or `None` if there is none within `patience`. The request then goes
    /// on, for the next caller.
    pub async fn get(self: &Arc<Self>, patience: Duration) -> Option<Answer> {
        let starts_a_fetch = self.state.send_if_modified(|state| {
            let is_stale = state.latest.as_ref().is_none_or(|(at, _)| at.elapsed() > MAX_AGE);
            is_stale && !std::mem::replace(&mut state.is_fetching, true)
        });
        if starts_a_fetch {
            tokio::spawn(self.clone().fetch());
        }
        let mut states = self.state.subscribe();
        let state =
            timeout(patience, states.wait_for(|state| !state.is_fetching)).await.ok()?.ok()?;
        state.latest.as_ref().map(|(_, answer)| answer.clone())
    }

    async fn fetch(self: Arc<Self>) {
        let asked_at = Instant::now();
        let answer = self.api.get(&self.path).await.map(Arc::new);
        match &answer {
            Ok(_) => self.failures.end(),
            Err(cause) => self.failures.begin(&cause.to_string()),
        }
        self.state.send_replace(State { latest: Some((asked_at, answer)), is_fetching: false });
    }
}
