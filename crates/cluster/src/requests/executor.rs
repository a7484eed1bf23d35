//! The parts of a node that its clients' requests use.

use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::{Refusal, Request};
use asofkv_replication::Group;
use tokio::time::timeout;

use super::reader::Reader;
use crate::clock::Clock;
use crate::erasure::Eraser;
use crate::gc_pins::GcPins;
use crate::health::Health;
use crate::status_exchange::StatusReporter;

/// How long the reply to an erasure waits for a member that answers, but is behind.
const LAGGING_MEMBER_WAIT: Duration = Duration::from_secs(2);

pub struct Executor {
    pub group: Arc<Group>,
    pub reader: Reader,
    pub health: Arc<Health>,
    pub clock: Arc<Clock>,
    pub gc_pins: Arc<GcPins>,
    pub eraser: Arc<Eraser>,
    pub reporter: Arc<StatusReporter>,
}

impl Executor {
    /// Refuses a request that must not be forwarded. The leader checks features too, but a leader
    /// of an earlier release could not say what is wrong.
    pub async fn check_write(&self, request: &Request) -> Result<(), Refusal> {
        self.health.check_data()?;
        if request.check_features(self.group.features()).is_err()
            && Box::pin(self.group.catch_up()).await
        {
            return request.check_features(self.group.features());
        }
        Ok(())
    }

    /// Waits briefly until every member that answers has applied all the acknowledged writes.
    ///
    /// A read of the past needs no ReadIndex round, and an erasure is the only write that changes the
    /// past. Without this wait, a follower could return a value whose erasure has been acknowledged.
    pub async fn wait_until_applied_everywhere(&self) {
        let applied = async {
            let committed = self.group.read_index().await.index;
            self.reporter.wait_until_applied(committed).await;
        };
        let _ = timeout(self.group.timing().scale(LAGGING_MEMBER_WAIT), applied).await;
    }
}
