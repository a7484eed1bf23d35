//! What the leader adds to the log on its own: new watermarks, and the changes that its
//! background jobs make to the replicated state.
//!
//! These are evaluated in order with the requests, so every watermark respects the retention rules
//! and holds that were acknowledged before it.

use std::time::{Duration, Instant};

use asofkv_proto::internal as pb;
use asofkv_store::{Segment, SegmentId, Timestamp};
use tokio::sync::{mpsc, oneshot};

use crate::environment::Env;
use crate::wire::Wire;

/// A change that one of the leader's background jobs makes.
pub enum LeaderChange {
    /// Committing this proves that the node still leads, and decides its earlier proposals.
    Nothing,
    /// Adds a segment to the archive's manifest, removes some, or both.
    Manifest {
        added: Option<Segment>,
        removed: Vec<SegmentId>,
    },
    BackupPosition(pb::BackupPosition),
    /// Records that a new cluster has all its voters.
    Formed,
    /// Begins a round of erasure that covers the erasures up to this time.
    EraseThrough(Timestamp),
}

/// A change that waits to be applied.
pub struct SubmittedChange {
    pub change: LeaderChange,
    /// The change is dropped unless this node leads in this term.
    pub term: u64,
    /// Is signalled once the change has been applied.
    pub done: oneshot::Sender<()>,
}

impl LeaderChange {
    pub(super) fn add_to(&self, batch: &mut pb::Batch) {
        match self {
            Self::Nothing => {}
            Self::Manifest { added, removed } => {
                batch.added_segment = added.to_wire();
                batch.removed_segments = removed.iter().map(Wire::to_wire).collect();
            }
            Self::BackupPosition(position) => batch.backup_position = Some(*position),
            Self::Formed => batch.has_formed = true,
            Self::EraseThrough(time) => batch.erase_through = time.0,
        }
    }
}

/// The tasks that are waiting for the next entry.
pub struct LeaderTasks {
    env: Env,
    term: u64,
    /// When the watermarks last moved, or `None` while they are due to move.
    watermarks_moved: Option<Instant>,
    leader_change: Option<SubmittedChange>,
}

impl LeaderTasks {
    pub fn new(env: Env, term: u64) -> Self {
        Self { env, term, watermarks_moved: None, leader_change: None }
    }

    /// Waits until the watermarks are due or a change arrives.
    pub async fn arrival(
        &mut self,
        submissions: &mut mpsc::Receiver<SubmittedChange>,
        gc_interval: Duration,
    ) {
        let due = self.watermarks_moved.map(|at| at + gc_interval);
        tokio::select! {
            biased;
            () = self.env.sleep_until(due.unwrap_or_else(|| self.env.now())), if due.is_some() => {
                self.watermarks_moved = None;
            }
            Some(submitted) = submissions.recv(), if self.leader_change.is_none() => {
                self.leader_change = Some(submitted).filter(|it| it.term == self.term);
            }
            else => std::future::pending().await,
        }
    }

    /// Returns whether the watermarks are due to move. If so, it restarts their interval.
    pub fn take_watermarks(&mut self) -> bool {
        let are_due = self.watermarks_moved.is_none();
        self.watermarks_moved.get_or_insert_with(|| self.env.now());
        are_due
    }

    pub fn take_leader_change(&mut self) -> Option<SubmittedChange> {
        self.leader_change.take()
    }
}
