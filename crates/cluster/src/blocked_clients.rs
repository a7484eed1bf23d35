//! The clients that wait on this node in a blocking command, such as `BLPOP`.
//!
//! A wake-up is only a hint to try again. The leader decides who gets an element.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use asofkv_proto::internal as pb;
use asofkv_replication::Replica;
use asofkv_store::{Db, Key, Kind, OwnedKey, Timestamp, Version};
use parking_lot::Mutex;
use tokio::sync::Notify;

/// The blocked clients, queued by the keys that they wait for.
#[derive(Default)]
pub struct Waiters(Mutex<Queues>);

#[derive(Default)]
struct Queues {
    /// Each queue is ordered by ticket, so its first client has waited longest.
    by_key: HashMap<(OwnedKey, Kind), BTreeMap<u64, Arc<Notify>>>,
    last_ticket: u64,
    count: usize,
}

impl Queues {
    /// Wakes every reader of a stream. For other types it wakes only the first client, which would
    /// take the element. That client wakes the next when it leaves the queue.
    fn wake(&self, key: &(OwnedKey, Kind)) {
        let woken = if key.1 == Kind::Stream { usize::MAX } else { 1 };
        let queue = self.by_key.get(key).into_iter().flat_map(BTreeMap::values);
        queue.take(woken).for_each(|wakeup| wakeup.notify_one());
    }
}

impl Waiters {
    /// Wakes the clients that wait for the keys of these effects, which readers can now see.
    pub fn wake_for(&self, effects: &[pb::Effect]) {
        let queues = self.0.lock();
        let written = |effect: &pb::Effect| {
            let version = Version::decode(Timestamp(effect.timestamp), &effect.record).ok()?;
            Some((
                Key::new(Db::new(effect.db)?, &effect.key).into(),
                version.collection_header()?.kind,
            ))
        };
        if queues.count > 0 {
            effects.iter().filter_map(written).for_each(|key| queues.wake(&key));
        }
    }

    pub fn wake_all(&self) {
        let queues = self.0.lock();
        queues.by_key.keys().for_each(|key| queues.wake(key));
    }
}

/// One client's place in the queues of its keys. Dropping it leaves the queues.
pub struct Waiter<'a> {
    waiters: &'a Waiters,
    replica: &'a Replica,
    keys: Vec<(OwnedKey, Kind)>,
    ticket: u64,
    wakeup: Arc<Notify>,
}

impl Waiters {
    /// Queues a command that has found nothing in any of these keys.
    pub fn wait_for<'a, 'k>(
        &'a self,
        replica: &'a Replica,
        keys: impl Iterator<Item = Key<'k>>,
        kind: Kind,
    ) -> Waiter<'a> {
        let (keys, wakeup): (Vec<_>, Arc<Notify>) =
            (keys.map(|key| (key.into(), kind)).collect(), Arc::default());
        let mut queues = self.0.lock();
        queues.last_ticket += 1;
        queues.count += 1;
        let ticket = queues.last_ticket;
        for key in &keys {
            let queue = queues.by_key.entry(key.clone()).or_default();
            queue.insert(ticket, wakeup.clone());
            // An element may have arrived since the command looked.
            if queue.len() == 1 || kind == Kind::Stream {
                wakeup.notify_one();
            }
        }
        Waiter { waiters: self, replica, keys, ticket, wakeup }
    }

    /// Whether a client may be blocked. This does not wait for a wake-up to end.
    pub fn may_have_any(&self) -> bool {
        self.0.try_lock().is_none_or(|queues| queues.count > 0)
    }

    pub fn count(&self) -> usize {
        self.0.lock().count
    }
}

impl Waiter<'_> {
    /// Waits until one of the keys exists with the right type, so that another try may succeed.
    pub async fn woken(&self) {
        loop {
            self.wakeup.notified().await;
            let state = self.replica.state();
            let view = state.store.view().non_blocking();
            let is_there = |(key, kind): &(OwnedKey, Kind)| match view.alive_as_stored(key.as_key())
            {
                Ok(found) => found.is_some_and(|version| version.kind() == Some(*kind)),
                // The key may be cold. The leader will find out.
                Err(_) => true,
            };
            if self.keys.iter().any(is_there) {
                return;
            }
        }
    }

    /// Repeats the wake-up, after a try that did not reach the leader.
    pub fn wake_again(&self) {
        self.wakeup.notify_one();
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut queues = self.waiters.0.lock();
        queues.count -= 1;
        for key in &self.keys {
            let Some(queue) = queues.by_key.get_mut(key) else { continue };
            queue.remove(&self.ticket);
            if queue.is_empty() {
                queues.by_key.remove(key);
            } else if key.1 != Kind::Stream {
                queues.wake(key);
            }
        }
    }
}
