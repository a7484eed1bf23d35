//! What the leader puts in the log unasked: new watermarks, and changes of the archive's manifest.
//! They are evaluated in order with the requests, so a rule or a hold that was acknowledged binds
//! every later watermark.

use std::time::{Duration, Instant};

use asofkv_store::{Segment, SegmentId};
use tokio::sync::{mpsc, oneshot};

use crate::environment::Env;

pub struct ManifestChange {
    /// It is dropped unless this node leads in this term.
    pub term: u64,
    pub added: Option<Segment>,
    pub removed: Vec<SegmentId>,
}

/// With whom to tell once it is applied.
pub type ManifestRequest = (ManifestChange, oneshot::Sender<()>);

pub struct LeaderTasks {
    env: Env,
    term: u64,
    /// `None` while they are due to move.
    watermarks_moved: Option<Instant>,
    manifest_change: Option<ManifestRequest>,
}

impl LeaderTasks {
    pub fn new(env: Env, term: u64) -> Self {
        Self { env, term, watermarks_moved: None, manifest_change: None }
    }

    /// Waits until there is one more to do.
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

    /// Whether the watermarks are due to move, which they are then taken to have done.
    pub fn take_watermarks(&mut self) -> bool {
        let are_due = self.watermarks_moved.is_none();
        self.watermarks_moved.get_or_insert_with(|| self.env.now());
        are_due
    }

    pub fn take_manifest_change(&mut self) -> Option<ManifestRequest> {
        self.manifest_change.take()
    }
}
