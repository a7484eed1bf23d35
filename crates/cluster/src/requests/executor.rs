//! The parts of a node that its clients' requests use.

use std::sync::Arc;

use asofkv_commands::{Refusal, Request};
use asofkv_replication::Group;

use super::reader::Reader;
use crate::clock::Clock;
use crate::erasure::Eraser;
use crate::gc_pins::GcPins;
use crate::health::Health;

pub struct Executor {
    pub group: Arc<Group>,
    pub reader: Reader,
    pub health: Arc<Health>,
    pub clock: Arc<Clock>,
    pub gc_pins: Arc<GcPins>,
    pub eraser: Arc<Eraser>,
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
}
