//! Delays appends that nobody is waiting for, so that followers get larger and fewer of them.
//!
//! An append costs a follower an fsync and several wake-ups, however little it holds. A commit needs
//! only the quickest followers, so each of the others is *paced*: it gets at most one small append in
//! each [`PACED_INTERVAL`]. If one of the quick nodes stalls, a commit is therefore late by at most that
//! interval, and the paced follower that completes it is no longer paced.
//!
//! This module decides only when appends are sent, so no guarantee depends on it.

mod acknowledgements;
mod follower_clients;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use self::acknowledgements::Acknowledgements;
use self::follower_clients::FollowerClients;
use crate::apply::Replica;
use crate::log::Log;
use crate::types::NodeId;

const PACED_INTERVAL: Duration = Duration::from_millis(5);
/// An append of this size is already worth its fixed cost, and may be part of catching up.
const UNPACED_BYTES: usize = 128 << 10;
/// How long an append that carries only a commit index waits for the next entry. This halves the
/// number of messages.
const COMMIT_NOTICE_DELAY: Duration = Duration::from_millis(2);

/// The leader's view of which followers can wait for their appends.
pub struct Pacer {
    leader: NodeId,
    log: Log,
    replica: Arc<Replica>,
    acknowledgements: Mutex<Acknowledgements>,
    clients: FollowerClients,
}

impl Pacer {
    pub fn new(leader: NodeId, log: Log, replica: Arc<Replica>) -> Self {
        let clients = FollowerClients::new(replica.env().clone());
        Self { leader, log, replica, acknowledgements: Mutex::default(), clients }
    }

    /// Records that a follower has clients, so that it is sent entries and commits without delay.
    pub fn note_clients_of(&self, follower: NodeId) {
        self.clients.note_activity(follower);
    }

    /// Records that a follower has stored the log up to `index`.
    pub(super) fn note_stored(&self, follower: NodeId, index: u64) {
        let membership = &self.replica.state().members.membership;
        let synced_leader = self.log.has_synced(index).then_some(self.leader);
        self.acknowledgements.lock().record(membership, synced_leader, follower, index);
    }

    /// Records that a new stream to a follower starts, before which its log may have been truncated.
    pub(super) fn note_new_stream(&self, follower: NodeId) {
        self.acknowledgements.lock().forget(follower);
    }

    /// Waits after an append of this size, if the follower is paced and has no clients.
    pub(super) async fn pause_after_append(&self, follower: NodeId, bytes: usize) {
        if bytes < UNPACED_BYTES && self.acknowledgements.lock().is_paced(follower) {
            self.clients.sleep_unless_active(follower, PACED_INTERVAL).await;
        }
    }

    /// Waits before an append that carries only a commit index, if the follower has no clients.
    pub(super) async fn delay_commit_notice(&self, follower: NodeId) {
        self.clients.sleep_unless_active(follower, COMMIT_NOTICE_DELAY).await;
    }
}
