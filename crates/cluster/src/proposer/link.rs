//! A link carries one session's requests to the proposer and the answers back, both in order.
//! It lasts for one reign; whatever it leaves unanswered, the session sends again on a new one.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use asofkv_proto::internal as pb;
use asofkv_store::Timestamp;
use futures_util::stream::{self, Stream, StreamExt};
use futures_util::{FutureExt, future};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

pub use pb::answer::Answer;

use super::chores::{ManifestChange, Submitted};
use crate::types::LeaderId;
use crate::wire::{Forwarded, request_from_wire, request_to_wire};

const INBOX_PARCELS: usize = 256;

/// In a receipt, the timestamp of a request that was not evaluated, and must be sent again.
pub const DEFERRED: Timestamp = Timestamp::ZERO;

/// What a session sends in one go.
pub struct Parcel {
    pub session: u64,
    /// The session no longer waits for any request before this one.
    pub acknowledged: u64,
    pub orders: Vec<Order>,
}

/// Consecutive requests of one client.
#[derive(Clone)]
pub struct Order {
    pub first_sequence: u64,
    /// A log time from before the order was first sent.
    pub since: Timestamp,
    pub requests: Arc<[Forwarded]>,
    /// Its session understands [`DEFERRED`], and lets its other orders go first.
    pub may_be_deferred: bool,
    /// The size of the replies that its client got before the order was deferred.
    pub earlier_reply_bytes: usize,
}

impl Order {
    pub fn end(&self) -> u64 {
        self.first_sequence + self.requests.len() as u64
    }
}

impl From<pb::Parcel> for Parcel {
    fn from(pb::Parcel { session, acknowledged, orders }: pb::Parcel) -> Self {
        let orders = orders.into_iter().map(|order| Order {
            first_sequence: order.first_sequence,
            since: Timestamp(order.since),
            requests: order.requests.into_iter().map(request_from_wire).collect(),
            may_be_deferred: order.may_be_deferred,
            earlier_reply_bytes: order.earlier_reply_bytes as usize,
        });
        Self { session, acknowledged, orders: orders.collect() }
    }
}

impl From<Parcel> for pb::Parcel {
    fn from(Parcel { session, acknowledged, orders }: Parcel) -> Self {
        let orders = orders.iter().map(|order| pb::Order {
            first_sequence: order.first_sequence,
            since: order.since.0,
            requests: order.requests.iter().flatten().map(request_to_wire).collect(),
            may_be_deferred: order.may_be_deferred,
            earlier_reply_bytes: order.earlier_reply_bytes as u64,
        });
        Self { session, acknowledged, orders: orders.collect() }
    }
}

/// Holds at most one answer for each request that the session has sent, which its window bounds.
pub type Answers = mpsc::UnboundedSender<Answer>;

/// For each session, the end of the requests that a reign proposed without learning their fate.
pub type Unresolved = HashMap<u64, u64>;

/// Where links are opened. It is shut unless this node leads and is ready.
#[derive(Default)]
pub struct Door(Mutex<Option<Opening>>);

#[derive(Clone)]
struct Opening {
    leader: LeaderId,
    log_time: Timestamp,
    inbox: mpsc::Sender<(Parcel, Answers)>,
    manifest_changes: mpsc::Sender<Submitted>,
    has_quorum: Arc<watch::Sender<()>>,
    ending: watch::Receiver<Option<Unresolved>>,
}

/// The proposer's end of all the links of a reign.
pub struct Links {
    pub inbox: mpsc::Receiver<(Parcel, Answers)>,
    pub manifest_changes: mpsc::Receiver<Submitted>,
    ending: watch::Sender<Option<Unresolved>>,
}

impl Door {
    pub(super) fn unlock(&self, leader: LeaderId, log_time: Timestamp) -> Links {
        let (send, inbox) = mpsc::channel(INBOX_PARCELS);
        let (submit, manifest_changes) = mpsc::channel(1);
        let ending = watch::Sender::new(None);
        *self.0.lock() = Some(Opening {
            leader,
            log_time,
            inbox: send,
            manifest_changes: submit,
            has_quorum: Arc::default(),
            ending: ending.subscribe(),
        });
        Links { inbox, manifest_changes, ending }
    }

    pub(super) fn shut(&self, links: Links, unresolved: Unresolved) {
        *self.0.lock() = None;
        links.ending.send_replace(Some(unresolved));
    }

    /// As whom this node has opened it.
    pub fn leader(&self) -> Option<LeaderId> {
        self.0.lock().as_ref().map(|opening| opening.leader)
    }

    /// Tells every link that the leader has its quorum. Followers of release 0.1.0 learn it only so.
    pub fn announce_quorum(&self) {
        self.0.lock().iter().for_each(|opening| opening.has_quorum.send_replace(()));
    }

    /// Returns whether the change was applied. If not, it may still be, but no later than any
    /// change after it.
    pub async fn change_manifest(&self, change: ManifestChange) -> bool {
        let submit = self.0.lock().as_ref().map(|opening| opening.manifest_changes.clone());
        let (Some(submit), (done, applied)) = (submit, oneshot::channel()) else { return false };
        submit.send((change, done)).await.is_ok() && applied.await.is_ok()
    }

    /// Links a stream of parcels to the proposer. Dropping the answers ends the link.
    pub fn open<S>(&self, parcels: S) -> Option<impl Stream<Item = Answer> + Send + use<S>>
    where
        S: Stream<Item = Parcel> + Send + 'static,
    {
        let Opening { log_time, inbox, has_quorum, mut ending, .. } = self.0.lock().clone()?;
        let (answers, mut answered) = mpsc::unbounded_channel();
        let session = Arc::new(AtomicU64::new(0));

        let deliver = {
            let session = session.clone();
            async move {
                let mut parcels = std::pin::pin!(parcels);
                while let Some(parcel) = parcels.next().await {
                    session.store(parcel.session, Relaxed);
                    inbox.send((parcel, answers.clone())).await.ok()?;
                }
                Some(())
            }
        };
        let reign_ended = {
            let mut ending = ending.clone();
            async move { drop(ending.changed().await) }
        };
        // Ends once the reign has dropped its senders too, so no answer comes after the last.
        let deliver = future::select(deliver.boxed(), reign_ended.boxed()).map(drop);
        let answers = stream::select(
            deliver.into_stream().filter_map(|()| future::ready(None)),
            stream::poll_fn(move |cx| answered.poll_recv(cx)),
        );
        let notices = stream::unfold(has_quorum.subscribe(), |mut notices| async {
            notices.changed().await.ok().map(|()| (Answer::Applying(true), notices))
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
