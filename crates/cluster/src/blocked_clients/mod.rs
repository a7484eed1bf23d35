//! The clients that wait in a blocking command, such as `BLPOP`.
//!
//! A wake-up is only a hint to try again. The leader decides who gets an element, so nothing here
//! can lose one or hand it out twice. The hints decide only who tries, and when:
//!
//! - Each node [announces](announcements) its blocked clients through the log, so every node has
//!   the same [queue](queues) for a key.
//! - When a write adds `n` elements, each node takes the first `n` clients off that queue, and wakes
//!   those that are its own.
//! - If an element is still there a moment later, a node wakes its own next client anyway. That
//!   covers a client that has left, or whose node has died.
//!
//! A feed is no key, so its readers are woken as [followers](crate::followers) instead.

mod announcements;
mod queues;

use std::sync::Arc;

use asofkv_commands::system_keys::stream_of_state;
use asofkv_commands::{MessageKind, Wait};
use asofkv_proto::internal as pb;
use asofkv_replication::{NodeId, Replica};
use asofkv_store::{Db, Key, Timestamp, Version};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout_at;

use self::announcements::Announcements;
pub use self::announcements::announce_blocked_clients;
use self::queues::{Interest, Next, Place, Queues};
use crate::followers::{FeedWaiter, Followers};

/// The blocked clients of the cluster, as far as this node knows them.
#[derive(Default)]
pub struct Waiters {
    queues: Mutex<Queues>,
    announcements: Announcements,
}

impl Waiters {
    /// Takes note of an entry that has been applied, and whose effects readers can now see.
    pub fn wake_for(&self, effects: &[pb::Effect], messages: &[pb::Message]) {
        let mut queues = self.queues.lock();
        for message in messages.iter().filter(|it| it.kind == MessageKind::BlockedClients as u32) {
            self.announcements.receive(&message.payload, &mut queues);
        }
        for effect in effects.iter().take(if queues.is_empty() { 0 } else { usize::MAX }) {
            match Db::new(effect.db) {
                _ if effect.kind() == pb::effect::Kind::Flush => queues.check_all_soon(),
                Some(db) => queues.note_write(Key::new(db, &effect.key), || additions(effect)),
                None => stream_of_state(&effect.key)
                    .into_iter()
                    .for_each(|it| queues.note_write(it, || None)),
            }
        }
    }

    /// Forgets the other nodes' clients, and has this node's look at their keys, because the node
    /// has skipped part of the log.
    pub fn start_over(&self) {
        let mut queues = self.queues.lock();
        queues.forget_remote_clients();
        queues.check_all_soon();
    }

    /// Queues a command that has found nothing. `since` is the cluster's time.
    pub fn wait_for<'a>(
        &'a self,
        replica: &'a Replica,
        followers: &'a Followers,
        (node, since): (NodeId, Timestamp),
        db: Db,
        wait: &Wait,
    ) -> Waiter<'a> {
        let (state, named) = (replica.state(), wait.keys.iter().map(|name| Key::new(db, name)));
        let feeds = &state.settings.feeds;
        let mut keys =
            Vec::from_iter(named.clone().filter(|&key| feeds.get(key).is_none()).map(Into::into));
        let feeds = (keys.len() < wait.keys.len()).then(|| {
            followers.wait_for_feeds(named.filter_map(|key| Some((key, feeds.get(key)?))))
        });
        keys.sort_unstable();
        keys.dedup();
        let (interest, wakeup) =
            (Arc::new(Interest { keys, wanted: wait.wanted.clone() }), Arc::<Notify>::default());
        let place = self.queues.lock().add_local(node, since, interest.clone(), wakeup.clone());
        self.announcements.note_waiting(place, &interest);
        Waiter { waiters: self, replica, place, wait: wait.clone(), interest, wakeup, feeds }
    }

    /// Whether a client may be blocked on this node. This does not wait for a wake-up to end.
    pub fn may_have_any(&self) -> bool {
        self.queues.try_lock().is_none_or(|queues| queues.local_clients() > 0)
    }

    pub fn count(&self) -> usize {
        self.queues.lock().local_clients()
    }
}

/// Returns the type of a written collection, and how many members the write has added to it.
fn additions(effect: &pb::Effect) -> Option<(asofkv_store::Kind, usize)> {
    let version = Version::decode(Timestamp(effect.timestamp), &effect.record).ok()?;
    let header = version.collection_header()?;
    let added = match effect.staged_part {
        Some(_) => header.size,
        None => header.changes().filter(|change| !change.is_removal).count(),
    };
    Some((header.kind, added))
}

/// One client's place in the queues of its keys. Dropping it leaves the queues.
pub struct Waiter<'a> {
    waiters: &'a Waiters,
    replica: &'a Replica,
    place: Place,
    wait: Wait,
    interest: Arc<Interest>,
    wakeup: Arc<Notify>,
    feeds: Option<FeedWaiter<'a>>,
}

impl Waiter<'_> {
    /// Waits until it is this client's turn to try again. It may be cancelled.
    pub async fn woken(&self) {
        let Some(feeds) = &self.feeds else { return self.called().await };
        tokio::select! {
            biased;
            () = self.called() => {}
            () = feeds.woken() => {}
        }
    }

    async fn called(&self) {
        loop {
            let next = self.waiters.queues.lock().next_step(self.place);
            match next {
                Next::Try => return,
                Next::Check => self.check_keys(),
                Next::WaitUntil(time) => _ = timeout_at(time, self.wakeup.notified()).await,
                Next::Wait => self.wakeup.notified().await,
            }
        }
    }

    /// Wakes as many of this node's clients as there are elements that nobody has taken.
    fn check_keys(&self) {
        let (state, wanted) = (self.replica.state(), &self.interest.wanted);
        let view = state.store.view().non_blocking();
        for key in self.interest.keys.iter().map(|key| key.as_key()) {
            let available = self.wait.available(&view, key);
            self.waiters.queues.lock().call_local(key, wanted, available);
        }
    }

    /// Wakes the next client that the same write has called. Call it once this client's attempt is
    /// on its way to the leader, so that the attempts arrive together and in order.
    pub fn pass_on(&self) {
        self.waiters.queues.lock().pass_on(self.place);
    }

    /// Puts the client back in its place, after an attempt that got nothing.
    pub fn keep_waiting(&self) {
        self.waiters.queues.lock().requeue(self.place);
        self.waiters.announcements.note_waiting(self.place, &self.interest);
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.waiters.queues.lock().remove_local(self.place);
        self.waiters.announcements.note_leaving(self.place, &self.interest);
    }
}
