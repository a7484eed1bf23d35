//! Builds this node's status, and asks other members for theirs.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use asofkv_proto::internal as pb;
use asofkv_replication::{Error, Group, Member, NodeId, StoredMembership, Wire};
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};
use tonic::Code;

use crate::admission::FreeDisk;
use crate::clock::Clock;
use crate::data_dir::DataDir;
use crate::erasure::Eraser;
use crate::gc_pins::GcPins;
use crate::health::Health;
use crate::release::own_build;
use crate::transport::{Peers, TrafficClass};

const ANSWER_TIMEOUT: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// The source of this node's status, and the client for its peers' statuses.
pub struct StatusReporter {
    pub group: Arc<Group>,
    pub dir: Arc<DataDir>,
    pub peers: Arc<Peers>,
    pub health: Arc<Health>,
    pub clock: Arc<Clock>,
    pub gc_pins: Arc<GcPins>,
    pub eraser: Arc<Eraser>,
    pub free_disk: Arc<FreeDisk>,
    pub client_addresses: pb::ClientAddresses,
}

impl StatusReporter {
    pub fn own_status(&self) -> pb::NodeStatus {
        let replica = self.group.replica();
        let progress = replica.progress();
        pb::NodeStatus {
            head_limit_bytes: replica.state().store.head_limit_bytes(),
            disk_room_bytes: self.free_disk.bytes(),
            oldest_pin: self.gc_pins.oldest_here(progress.time).map(|time| time.0),
            applied_index: progress.index.unwrap_or(0),
            disk_is_critical: self.free_disk.is_critical(),
            cluster_time: self.clock.trusted().map(|_| self.clock.now().0),
            is_leaving: self.health.is_leaving.load(Relaxed) || self.health.is_damaged(),
            position: Some(self.peers.positions.own()),
            damage: self.health.reported_damage().into(),
            clock: self.clock.wall().0,
            client_addresses: Some(self.client_addresses.clone()),
            erased_through: self.eraser.erased_through().0,
            adopted_segment: Some(replica.state().store.last_adopted().to_wire()),
            build: Some(own_build()),
            data_format: self.dir.format() as u32,
            quorum_age_ms: self.quorum_age().and_then(|age| age.as_millis().try_into().ok()),
        }
    }

    /// Returns how long ago a quorum acknowledged this node, if it leads and is able to take
    /// writes.
    pub(super) fn quorum_age(&self) -> Option<Duration> {
        let is_able = self.clock.trusted().is_some() && !self.health.is_damaged();
        self.group.quorum_age().filter(|_| is_able)
    }

    /// Asks a member for its status now. Returns `None` if it does not answer.
    pub async fn ask(&self, id: NodeId, member: &Member) -> Option<pb::NodeStatus> {
        if id == self.dir.node_id {
            return Some(self.own_status());
        }
        let mut client = self.peers.client(id, member, TrafficClass::Control).ok()?;
        let time_limit = self.group.timing().scale(ANSWER_TIMEOUT);
        let answer = timeout(time_limit, client.pulse(pb::StatusRequest {})).await.ok()?;
        match answer.as_ref().map_err(tonic::Status::code) {
            Ok(status) => self.peers.positions.note_peer(id, status.get_ref().position),
            Err(Code::PermissionDenied) => self.health.note_removal(),
            Err(Code::DataLoss) => self.health.report(&Error::rolled_back()),
            Err(_) => {}
        }
        answer.ok().map(tonic::Response::into_inner)
    }

    /// Waits until each member has applied a log index, or has failed to answer.
    pub async fn wait_until_applied(&self, index: u64) {
        let membership = self.group.membership();
        let waits = membership.nodes().map(|(&id, member)| async move {
            while self.ask(id, member).await.is_some_and(|it| it.applied_index < index) {
                sleep(POLL_INTERVAL).await;
            }
        });
        join_all(waits).await;
    }

    /// Asks every voter now, because the regular exchange takes seconds to notice that one is down.
    pub async fn live_voters(
        &self,
        membership: &StoredMembership,
    ) -> Vec<(NodeId, pb::NodeStatus)> {
        let asked = membership
            .voter_ids()
            .map(|id| async move { Some((id, self.ask(id, membership.get_node(&id)?).await?)) });
        join_all(asked).await.into_iter().flatten().collect()
    }
}
