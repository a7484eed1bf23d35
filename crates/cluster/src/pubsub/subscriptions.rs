//! This node's subscriptions to channels and patterns.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use asofkv_commands::{MessageKind, Refusal, Topic, glob_matches};
use asofkv_proto::internal as pb;
use bytes::Bytes;
use parking_lot::Mutex;

use super::counts::Uncounted;
use super::mailbox::{Delivery, Dropped, Mailbox, SUBSCRIBER_BYTES, SharedMessage};

/// The limit on the names of a node's subscriptions, so that all its counts fit in one request.
const NAMES_BYTES: usize = 16 << 20;
const NAME_OVERHEAD_BYTES: usize = 64;
/// The limit on patterns. It is low because apply matches every message against every pattern,
/// which delays writes.
const PATTERNS_BYTES: usize = 256 << 10;

/// All the subscriptions on this node.
#[derive(Default)]
pub struct Subscriptions {
    pub(super) directory: Mutex<Directory>,
    pub(super) uncounted: Uncounted,
    waiting_bytes: Arc<AtomicUsize>,
}

/// The mailboxes, indexed by topic, then by name, and then by the mailbox's address in memory.
#[derive(Default)]
pub(super) struct Directory {
    pub mailboxes: [HashMap<Bytes, HashMap<usize, Arc<Mailbox>>>; Topic::ALL.len()],
    /// The total size of the names, counted once for each subscription.
    bytes: usize,
    /// The total size of the distinct patterns.
    pattern_bytes: usize,
}

impl Subscriptions {
    pub fn deliver(&self, messages: &[pb::Message]) {
        if messages.is_empty() {
            return;
        }
        let directory = self.directory.lock();
        let [channels, patterns, shards] = &directory.mailboxes;
        for pb::Message { kind, channel, payload } in messages {
            let (kind, exact, patterns) = match MessageKind::from_number(*kind) {
                Some(kind @ MessageKind::Sharded) => (kind, shards, None),
                Some(MessageKind::BlockedClients) | None => continue,
                Some(kind) => (kind, channels, Some(patterns)),
            };
            let matching =
                patterns.into_iter().flatten().filter(|(it, _)| glob_matches(it, channel));
            let matching = matching.map(|(pattern, mailboxes)| (Some(pattern), mailboxes));
            let mut shared = None;
            for (pattern, mailboxes) in
                exact.get(channel).map(|all| (None, all)).into_iter().chain(matching)
            {
                let shared = shared.get_or_insert_with(|| {
                    SharedMessage::new(kind, channel, payload, &self.waiting_bytes)
                });
                mailboxes.values().for_each(|mailbox| mailbox.put(pattern, shared));
            }
        }
    }

    /// Whether there may be a subscription. This does not wait for a delivery to end.
    pub fn may_have_any(&self) -> bool {
        self.directory.try_lock().is_none_or(|directory| directory.bytes > 0)
    }

    /// Disconnects every subscriber, because the node has skipped part of the log and its messages.
    pub fn drop_all(&self) {
        let directory = self.directory.lock();
        let mailboxes =
            directory.mailboxes.iter().flat_map(HashMap::values).flat_map(HashMap::values);
        mailboxes.for_each(|mailbox| mailbox.drop_subscriber());
    }
}

/// One connection's subscriptions, which end when it is dropped.
pub struct Subscriber<'a> {
    all: &'a Subscriptions,
    mailbox: Arc<Mailbox>,
    names: [BTreeSet<Bytes>; Topic::ALL.len()],
}

impl Subscriptions {
    pub fn subscriber(&self) -> Subscriber<'_> {
        let (mailbox, names) = Default::default();
        Subscriber { all: self, mailbox, names }
    }
}

impl Subscriber<'_> {
    /// A subscriber with more than this waiting for it is disconnected at its next message.
    pub const MAX_WAITING_BYTES: usize = SUBSCRIBER_BYTES;

    pub fn names(&self, topic: Topic) -> &BTreeSet<Bytes> {
        &self.names[topic as usize]
    }

    pub fn is_empty(&self) -> bool {
        self.names.iter().all(BTreeSet::is_empty)
    }

    /// The number that confirms a change to this kind of subscription. Shard channels are counted
    /// by themselves.
    pub fn count(&self, topic: Topic) -> usize {
        let alike =
            Topic::ALL.into_iter().filter(|&it| (it == Topic::Shard) == (topic == Topic::Shard));
        alike.map(|topic| self.names(topic).len()).sum()
    }

    /// Subscribes to a channel or pattern. The subscriber gets the messages that this node applies
    /// from now on.
    pub fn add(&mut self, topic: Topic, name: &[u8]) -> Result<(), Refusal> {
        topic.check(name)?;
        let mut directory = self.all.directory.lock();
        let bytes = NAME_OVERHEAD_BYTES + name.len();
        if self.names(topic).contains(name) {
            return Ok(());
        } else if directory.bytes + bytes > NAMES_BYTES {
            return Err(Refusal::fixed("ERR a node's subscriptions are limited to 16 MiB"));
        } else if topic == Topic::Pattern && !directory.mailboxes[topic as usize].contains_key(name)
        {
            if directory.pattern_bytes + bytes > PATTERNS_BYTES {
                return Err(Refusal::fixed("ERR a node's patterns are limited to 256 KiB"));
            }
            directory.pattern_bytes += bytes;
        }
        let name = Bytes::copy_from_slice(name);
        directory.bytes += bytes;
        let mailboxes = directory.mailboxes[topic as usize].entry(name.clone()).or_default();
        mailboxes.insert(self.address(), self.mailbox.clone());
        self.all.uncounted.note(topic, &name);
        self.names[topic as usize].insert(name);
        Ok(())
    }

    pub fn remove(&mut self, topic: Topic, name: &[u8]) {
        let Some(name) = self.names[topic as usize].take(name) else { return };
        let mut directory = self.all.directory.lock();
        let bytes = NAME_OVERHEAD_BYTES + name.len();
        directory.bytes -= bytes;
        let by_name = &mut directory.mailboxes[topic as usize];
        if let Some(mailboxes) = by_name.get_mut(&name)
            && mailboxes.remove(&self.address()).is_some()
            && mailboxes.is_empty()
        {
            by_name.remove(&name);
            directory.pattern_bytes -= if topic == Topic::Pattern { bytes } else { 0 };
        }
        self.all.uncounted.note(topic, &name);
    }

    fn address(&self) -> usize {
        Arc::as_ptr(&self.mailbox).addr()
    }

    /// Waits until [`Subscriber::take_waiting`] may have something new.
    pub async fn arrival(&self) {
        self.mailbox.arrival.notified().await;
    }

    /// Takes the messages that are waiting now, one at a time. Each counts against the subscriber's
    /// limit until it is taken.
    pub fn take_waiting(&self) -> impl Iterator<Item = Result<Delivery, Dropped>> {
        (0..self.mailbox.len().unwrap_or(1)).map(|_| self.mailbox.take())
    }
}

impl Drop for Subscriber<'_> {
    fn drop(&mut self) {
        for topic in Topic::ALL {
            self.names(topic).clone().iter().for_each(|name| self.remove(topic, name));
        }
    }
}
