//! Implements the traits through which the Raft group reaches the rest of the node.

use std::sync::Arc;
use std::time::Instant;

use asofkv_commands::{FeedHolds, Refusal, Reply, Request};
use asofkv_proto::internal as pb;
use asofkv_replication::{Host, Observer, Shortage, SpanIds, TraceSpan};
use asofkv_store::Timestamp;

use crate::admission::{AdmissionControl, FreeDisk};
use crate::archive::{Archive, ArchiveWait};
use crate::blocked_clients::Waiters;
use crate::clock::Clock;
use crate::followers::Followers;
use crate::gc_pins::GcPins;
use crate::machine::Machine;
use crate::pubsub::Subscriptions;
use crate::release::build_of;
use crate::status_exchange::LatestStatuses;
use crate::telemetry::{Counters, Span};
use crate::tracking::Tracking;

/// Gives the group the node's clock, GC pins, admission control and archive.
pub struct NodeHost {
    pub clock: Arc<Clock>,
    pub gc_pins: Arc<GcPins>,
    pub statuses: Arc<LatestStatuses>,
    pub admission: Arc<AdmissionControl>,
    pub free_disk: Arc<FreeDisk>,
    pub archive: Arc<Archive>,
}

impl Host for NodeHost {
    fn now(&self) -> Timestamp {
        self.clock.now()
    }

    fn is_clock_synchronized(&self) -> bool {
        self.clock.trusted().is_some()
    }

    fn oldest_pin(&self, now: Timestamp) -> Option<Timestamp> {
        self.gc_pins.oldest_in_cluster(now)
    }

    fn feed_holds(&self) -> Arc<FeedHolds> {
        self.gc_pins.feed_holds.lock().clone()
    }

    fn shortage(&self, head_bytes: u64) -> Option<Shortage> {
        self.admission.shortage(head_bytes)
    }

    fn check_collection(&self, bytes: u64) -> Result<(), Refusal> {
        self.admission.check_collection(bytes)
    }

    fn note_proposed(&self, bytes: u64) {
        self.admission.note_proposed(bytes);
    }

    fn free_disk_bytes(&self) -> u64 {
        self.free_disk.bytes()
    }

    fn applied_by_all(&self) -> Option<u64> {
        self.statuses.get().applied_by_all()
    }

    fn supported_features(&self) -> Vec<Vec<String>> {
        let statuses = self.statuses.get();
        statuses.live.values().map(|status| build_of(status).supported_features).collect()
    }

    fn archive(&self, deadline: Instant) -> Box<dyn asofkv_store::Archive + '_> {
        Box::new(self.archive.reader(ArchiveWait::Until(deadline)))
    }
}

/// Passes what the group applies on to this node's waiting clients and its telemetry.
pub struct NodeObserver {
    machine: Arc<dyn Machine>,
    pub waiters: Arc<Waiters>,
    pub followers: Arc<Followers>,
    pub subscriptions: Arc<Subscriptions>,
    pub tracking: Arc<Tracking>,
    pub counters: Arc<Counters>,
}

impl NodeObserver {
    pub fn new(machine: Arc<dyn Machine>) -> Self {
        let (waiters, followers, subscriptions, tracking, counters) = Default::default();
        Self { machine, waiters, followers, subscriptions, tracking, counters }
    }
}

impl Observer for NodeObserver {
    fn evaluated(&self, request: &Request, reply: &Reply) {
        self.counters.note_write(request, reply);
    }

    fn accepted(&self, index: u64, batch: &pb::Batch) {
        self.machine.inspect_batch(index, batch);
    }

    fn applied(&self, effects: &[pb::Effect], messages: &[pb::Message]) {
        self.tracking.invalidate_for(effects);
        self.waiters.wake_for(effects, messages);
        self.subscriptions.deliver(messages);
    }

    fn skipped_entries(&self) {
        self.tracking.invalidate_all();
        self.waiters.start_over();
        self.subscriptions.drop_all();
    }

    fn has_waiting_clients(&self) -> bool {
        self.waiters.may_have_any()
            || self.subscriptions.may_have_any()
            || self.tracking.is_active()
    }

    fn start_span(&self, parent: SpanIds, name: &'static str) -> Option<Box<dyn TraceSpan>> {
        Some(Box::new(Span::under(parent, name)))
    }
}
