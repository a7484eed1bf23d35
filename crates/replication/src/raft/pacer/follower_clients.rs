//! Tracks which followers have clients that may be waiting for the log.
//!
//! The leader delays some appends to save messages, but never those to such a follower.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::environment::Env;
use crate::types::NodeId;

/// How long a follower counts as having clients after the last sign of one. Health checks ask for
/// a read index too, so this must be much shorter than the time between them.
const ACTIVITY_WINDOW: Duration = Duration::from_millis(25);

pub struct FollowerClients {
    env: Env,
    /// When each follower last forwarded a write, asked for a read index, or reported a client that
    /// is subscribed, blocked or watching.
    last_activity: Mutex<HashMap<NodeId, Instant>>,
    became_active: Notify,
}

impl FollowerClients {
    pub fn new(env: Env) -> Self {
        Self { env, last_activity: Mutex::default(), became_active: Notify::new() }
    }

    pub fn note_activity(&self, follower: NodeId) {
        let (now, mut last_activity) = (self.env.now(), self.last_activity.lock());
        last_activity.retain(|_, at| now.saturating_duration_since(*at) < ACTIVITY_WINDOW);
        if last_activity.insert(follower, now).is_none() {
            self.became_active.notify_waiters();
        }
    }

    /// Waits for `delay`, but returns as soon as the follower has clients.
    pub async fn sleep_unless_active(&self, follower: NodeId, delay: Duration) {
        let has_clients = async {
            loop {
                let became_active = self.became_active.notified();
                let last = self.last_activity.lock().get(&follower).copied();
                if last.is_some_and(|at| self.env.since(at) < ACTIVITY_WINDOW) {
                    return;
                }
                became_active.await;
            }
        };
        self.env.timeout(delay, has_clients).await;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::testing::TestEnvironment;

    #[test]
    fn a_client_ends_the_delay_of_its_own_follower_only() {
        let clients = FollowerClients::new(TestEnvironment::frozen());
        let delay = |follower| Box::pin(clients.sleep_unless_active(follower, ACTIVITY_WINDOW));
        let (mut second, mut third) = (delay(2), delay(3));
        assert_eq!([(&mut second).now_or_never(), (&mut third).now_or_never()], [None, None]);

        clients.note_activity(2);
        assert_eq!([second.now_or_never(), third.now_or_never()], [Some(()), None]);
        assert_eq!(delay(2).now_or_never(), Some(()));
    }

    #[test]
    fn a_follower_that_was_active_a_while_ago_is_delayed_again() {
        let clients = FollowerClients::new(TestEnvironment::frozen());
        clients.last_activity.lock().insert(2, clients.env.now() - ACTIVITY_WINDOW);
        assert_eq!(clients.sleep_unless_active(2, ACTIVITY_WINDOW).now_or_never(), None);
    }
}
