//! What the leader adds to the log on its own: new watermarks, and changes of the archive's
//! manifest.
//!
//! These are evaluated in order with the requests, so every watermark respects the retention rules
//! and holds that were acknowledged before it.

use std::time::{Duration, Instant};

use asofkv_store::{Segment, SegmentId};
use tokio::sync::{mpsc, oneshot};

use crate::environment::Env;

/// Adds a segment to the archive's manifest, removes some, or both.
pub struct ManifestChange {
    /// The change is dropped unless this node leads in this term.
    pub term: u64,
    pub added: Option<Segment>,
    pub removed: Vec<SegmentId>,
}

/// A change, and the channel that is signalled once it has been applied.
pub type ManifestRequest = (ManifestChange, oneshot::Sender<()>);

/// The tasks that are waiting for the next entry.
pub struct LeaderTasks {
    env: Env,
    term: u64,
    /// When the watermarks last moved, or `None` while they are due to move.
    watermarks_moved: Option<Instant>,
    manifest_change: Option<ManifestRequest>,
}

impl LeaderTasks {
    pub fn new(env: Env, term: u64) -> Self {
        Self { env, term, watermarks_moved: None, manifest_change: None }
    }

    /// Waits until the watermarks are due or a manifest change arrives.
    pub async fn arrival(
        &mut self,
        submissions: &mut mpsc::Receiver<ManifestRequest>,
        gc_interval: Duration,
    ) {
        let due = self.watermarks_moved.map(|at| at + gc_interval);
        tokio::select! {
            biased;
            () = self.env.sleep_until(due.unwrap_or_else(|| self.env.now())), if due.is_some() => {
                self.watermarks_moved = None;
            }
            Some(submitted) = submissions.recv(), if self.manifest_change.is_none() => {
                self.manifest_change = Some(submitted).filter(|(change, _)| change.term == self.term);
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

    pub fn take_manifest_change(&mut self) -> Option<ManifestRequest> {
        self.manifest_change.take()
    }
}
