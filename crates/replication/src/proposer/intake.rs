//! The proposal intake, where sessions connect to the proposer.
//!
//! A stream carries one session's requests to the proposer and the answers back, both in order. It
//! lasts for one leader epoch. The session sends whatever is unanswered again on a new stream.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub use asofkv_proto::internal::answer::Answer;
use asofkv_store::Timestamp;
use futures_util::stream::{self, Stream, StreamExt};
use futures_util::{FutureExt, future};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

use super::leader_tasks::{LeaderChange, SubmittedChange};
use crate::sessions::ForwardedBatch;
use crate::types::LeaderId;

const INBOX_BATCHES: usize = 256;

/// Sends answers to one session. The channel needs no bound: it holds at most one answer for each
/// request sent, and the session's window limits those.
pub type Answers = mpsc::UnboundedSender<Answer>;

/// For each session, the sequence number after the last request that an epoch proposed without
/// learning whether it was applied.
pub type Unresolved = HashMap<u64, u64>;

/// Accepts sessions' streams. It is closed unless this node leads and is ready for writes.
#[derive(Default)]
pub struct Intake(Mutex<Option<OpenIntake>>);

#[derive(Clone)]
struct OpenIntake {
    leader: LeaderId,
    log_time: Timestamp,
    inbox: mpsc::Sender<(ForwardedBatch, Answers)>,
    leader_changes: mpsc::Sender<SubmittedChange>,
    has_quorum: Arc<watch::Sender<()>>,
    ending: watch::Receiver<Option<Unresolved>>,
}

/// The proposer's end of all the streams of an epoch.
pub struct Inputs {
    pub inbox: mpsc::Receiver<(ForwardedBatch, Answers)>,
    pub leader_changes: mpsc::Receiver<SubmittedChange>,
    ending: watch::Sender<Option<Unresolved>>,
}

impl Intake {
    pub(super) fn open_for(&self, leader: LeaderId, log_time: Timestamp) -> Inputs {
        let (send, inbox) = mpsc::channel(INBOX_BATCHES);
        let (submit, leader_changes) = mpsc::channel(1);
        let ending = watch::Sender::new(None);
        *self.0.lock() = Some(OpenIntake {
            leader,
            log_time,
            inbox: send,
            leader_changes: submit,
            has_quorum: Arc::default(),
            ending: ending.subscribe(),
        });
        Inputs { inbox, leader_changes, ending }
    }

    pub(super) fn close(&self, inputs: Inputs, unresolved: Unresolved) {
        *self.0.lock() = None;
        inputs.ending.send_replace(Some(unresolved));
    }

    /// Returns this node's leader id while the intake is open.
    pub fn leader(&self) -> Option<LeaderId> {
        self.0.lock().as_ref().map(|open| open.leader)
    }

    /// Tells every connected session that the leader still has its quorum. Followers of release
    /// 0.1.0 have no other way to learn that.
    pub fn announce_quorum(&self) {
        self.0.lock().iter().for_each(|open| open.has_quorum.send_replace(()));
    }

    /// Proposes a change, and returns whether it was applied. If it was not, it still may be, but
    /// never after a later change.
    pub async fn commit(&self, term: u64, change: LeaderChange) -> bool {
        let submit = self.0.lock().as_ref().map(|open| open.leader_changes.clone());
        let Some(submit) = submit else { return false };
        let (done, applied) = oneshot::channel();
        submit.send(SubmittedChange { change, term, done }).await.is_ok() && applied.await.is_ok()
    }

    /// Connects a session's stream of batches to the proposer, and returns the stream of answers.
    /// Dropping that disconnects the session. Returns `None` if the intake is closed.
    pub fn connect<S>(&self, batches: S) -> Option<impl Stream<Item = Answer> + Send + use<S>>
    where
        S: Stream<Item = ForwardedBatch> + Send + 'static,
    {
        let OpenIntake { log_time, inbox, has_quorum, mut ending, .. } = self.0.lock().clone()?;
        let (answers, mut answered) = mpsc::unbounded_channel();
        let session = Arc::new(AtomicU64::new(0));

        let deliver = {
            let session = session.clone();
            async move {
                let mut batches = std::pin::pin!(batches);
                while let Some(batch) = batches.next().await {
                    session.store(batch.session, Relaxed);
                    inbox.send((batch, answers.clone())).await.ok()?;
                }
                Some(())
            }
        };
        let epoch_ended = {
            let mut ending = ending.clone();
            async move { drop(ending.changed().await) }
        };
        // `answers` ends only when the epoch has dropped its senders too, so no answer can follow
        // the closing one.
        let deliver = future::select(deliver.boxed(), epoch_ended.boxed()).map(drop);
        let answers = stream::select(
            deliver.into_stream().filter_map(|()| future::ready(None)),
            stream::poll_fn(move |cx| answered.poll_recv(cx)),
        );
        let notices = stream::unfold(has_quorum.subscribe(), |mut notices| async {
            notices.changed().await.ok().map(|()| (Answer::Applying(false), notices))
        });
        let answers = stream::select(answers, notices);
        let last = async move {
            let unresolved = ending.borrow_and_update();
            let end = unresolved.as_ref()?.get(&session.load(Relaxed));
            Some(Answer::ClosedUncertainBefore(end.copied().unwrap_or(0)))
        };
        let last = last.into_stream().filter_map(future::ready);
        Some(stream::iter([Answer::Welcome(log_time.0)]).chain(answers).chain(last))
    }
}
