//! The leader's part in erasure: it begins the rounds, and finishes the erasures that they cover.

use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::Request;
use asofkv_commands::operations::Upkeep;
use asofkv_replication::{Group, LeaderChange, Result};
use asofkv_store::{Db, Store, Timestamp};
use bytes::Bytes;
use tokio::time::{Instant, sleep};

use crate::archive::Archive;
use crate::backup::ContinuousBackup;
use crate::erasure::POLL_INTERVAL;
use crate::status_exchange::LatestStatuses;

/// How long after an erasure its round begins. Until then, a write that is retried after an election
/// still gets its cached reply.
const REPLY_GRACE: Duration = Duration::from_secs(5);
const FINISHED_AT_ONCE: usize = 1000;
const REMINDER_INTERVAL: Duration = Duration::from_secs(60);
const BACKUP: &str = "the continuous backup";

pub struct Coordinator {
    pub group: Arc<Group>,
    pub statuses: Arc<LatestStatuses>,
    pub archive: Arc<Archive>,
    pub backup: Option<Arc<ContinuousBackup>>,
}

/// What a look at the markers has found.
#[derive(Default)]
struct Found {
    /// The oldest erasure that no round covers.
    uncovered: Option<Timestamp>,
    /// Some of the keys whose erasures are complete.
    complete: Vec<(Db, Bytes)>,
}

impl Coordinator {
    pub async fn run(self) -> Result<()> {
        let (me, mut leadership) = (self.group.node_id(), self.group.leadership());
        let mut next_reminder = Instant::now() + REMINDER_INTERVAL;
        loop {
            let term = leadership.wait_for(|leader| leader.id.node_id == me).await.id.term;
            let (began, unfinished) =
                (Instant::now(), self.group.replica().state().store.unfinished_erasures());
            if unfinished == 0 || !self.group.is_taking_writes() || self.step(term).await? {
                next_reminder = began + REMINDER_INTERVAL;
            } else if began >= next_reminder {
                let slowest = self.slowest();
                tracing::warn!("the erasure of {unfinished} key(s) is waiting for {slowest}");
                next_reminder = began + REMINDER_INTERVAL;
            }
            sleep(began.elapsed().max(POLL_INTERVAL)).await;
        }
    }

    /// Returns whether it has finished any erasure.
    async fn step(&self, term: u64) -> Result<bool> {
        let (replica, (through, _)) = (self.group.replica(), self.complete_through());
        let covered = Timestamp(replica.state().erasure_round.unwrap_or_default().through);
        let Found { uncovered, complete } =
            replica.with_store(move |store| Found::in_store(store, covered, through)).await?;
        let due = replica.progress().time.minus(REPLY_GRACE);
        if uncovered.is_some_and(|oldest| oldest <= due) {
            self.group.commit(term, LeaderChange::EraseThrough(due)).await;
        }
        if complete.is_empty() {
            return Ok(false);
        }
        let finish = Upkeep::FinishErasures { keys: complete, through };
        self.group.write(vec![Request::upkeep(finish)]).await;
        Ok(true)
    }

    fn slowest(&self) -> String {
        // The nodes look slow too while their logs are kept for the backup.
        if self.backup.is_some() && self.group.replica().state().backup_delays_erasure() {
            return BACKUP.to_owned();
        }
        self.complete_through().1
    }

    /// Returns the time up to which every part has done its work, and the name of the slowest.
    fn complete_through(&self) -> (Timestamp, String) {
        let (statuses, membership) = (self.statuses.get(), self.group.membership());
        let nodes = membership.nodes().map(|(id, member)| {
            let through = statuses.live.get(id).map_or(0, |status| status.erased_through);
            (Timestamp(through), format!("the node {}", member.name))
        });
        let has_segments = self.group.replica().state().store.segments() > 0;
        let archive = (self.archive.erased_through(has_segments), "the archive".to_owned());
        let backup = self.backup.iter().map(|it| (it.erasures_stored_through(), BACKUP.to_owned()));
        nodes.chain([archive]).chain(backup).min_by_key(|(time, _)| *time).unwrap_or_default()
    }
}

impl Found {
    fn in_store(
        store: &Store,
        covered: Timestamp,
        complete_through: Timestamp,
    ) -> asofkv_store::Result<Self> {
        let (view, mut found) = (store.view().long_lived(), Self::default());
        for erasure in view.unfinished_erasures(None)? {
            let erasure = erasure?;
            let (key, time) = (erasure.key.as_key(), erasure.timestamp);
            if time > covered {
                found.uncovered = Some(found.uncovered.map_or(time, |oldest| oldest.min(time)));
            } else if time <= complete_through {
                found.complete.push((key.db, Bytes::copy_from_slice(key.name)));
            }
            if found.complete.len() == FINISHED_AT_ONCE {
                break;
            }
        }
        Ok(found)
    }
}
