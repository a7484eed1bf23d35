//! Client-side caching: tells this node's clients when keys that they may have cached change.
//!
//! Every node applies every write, so it does not matter through which node a key is written. A key
//! is tracked by its name alone, whatever its database, as in Redis.
//!
//! A client tracks a key before it reads it, so no change after the read can be missed. Apply only
//! puts a change in the client's inbox. The client takes it from there after it has sent its
//! replies, so an invalidation never overtakes the value that it invalidates.

mod inbox;
mod watchdog;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use asofkv_commands::Refusal;
use asofkv_proto::internal as pb;
use asofkv_store::{Db, Timestamp};
use bytes::Bytes;
use indexmap::{IndexMap, IndexSet};
use parking_lot::Mutex;
use tokio::sync::Notify;

use self::inbox::{Cause, Inbox};
pub use self::watchdog::invalidate_without_writes;

/// The limit on the table of tracked keys. Beyond it, keys are invalidated to make room.
const TABLE_BYTES: usize = 32 << 20;
/// What one client's tracking of one key costs, besides the name.
const ENTRY_BYTES: usize = 96;
/// The limit on the prefixes of all clients. Apply compares each written key with each of them.
const MAX_PREFIXES: usize = 4096;

#[derive(Default)]
pub struct Tracking {
    table: Mutex<Table>,
    clients: AtomicUsize,
    has_first_client: Notify,
}

#[derive(Default)]
struct Table {
    inboxes: IndexMap<usize, Arc<Inbox>, ahash::RandomState>,
    /// A client that has left stays here until the key changes or has to make room.
    by_key: IndexMap<Bytes, Vec<Arc<Inbox>>, ahash::RandomState>,
    by_prefix: Vec<(Bytes, Arc<Inbox>)>,
    bytes: usize,
    next_eviction: usize,
    /// The log time at which the first of the present clients began to track.
    active_since: Timestamp,
}

impl Table {
    fn invalidate(&mut self, name: &[u8], cause: Cause) {
        let matching = self.by_prefix.iter().filter(|(prefix, _)| name.starts_with(prefix));
        matching.for_each(|(_, inbox)| _ = inbox.put(name, cause));
        let readers = self.by_key.get(name).map_or(&[][..], Vec::as_slice);
        let closed = readers.iter().filter(|inbox| !inbox.put(name, cause)).count();
        if closed > 0 {
            self.untrack(name, |inbox| inbox.is_closed());
        }
    }

    /// Removes some of a key's clients, and returns whether there were any.
    fn untrack(&mut self, name: &[u8], is_removed: impl Fn(&Arc<Inbox>) -> bool) -> bool {
        let Some(readers) = self.by_key.get_mut(name) else { return false };
        let removed = readers.extract_if(.., |inbox| is_removed(inbox)).count();
        if readers.is_empty() {
            self.by_key.swap_remove(name);
        }
        self.bytes -= removed * (ENTRY_BYTES + name.len());
        removed > 0
    }

    fn make_room(&mut self) {
        while self.bytes > TABLE_BYTES {
            self.next_eviction = (self.next_eviction + 1) % self.by_key.len();
            let Some((name, readers)) = self.by_key.swap_remove_index(self.next_eviction) else {
                return;
            };
            self.bytes -= readers.len() * (ENTRY_BYTES + name.len());
            readers.iter().for_each(|inbox| _ = inbox.put(&name, Cause::Eviction));
        }
    }

    fn invalidate_all(&mut self) {
        (self.by_key, self.bytes) = Default::default();
        self.inboxes.values().for_each(|inbox| inbox.put_flush());
    }
}

impl Tracking {
    pub fn is_active(&self) -> bool {
        self.clients.load(SeqCst) > 0
    }

    /// Takes note of effects that readers can now see.
    pub fn invalidate_for(&self, effects: &[pb::Effect]) {
        if !self.is_active() {
            return;
        }
        let mut table = self.table.lock();
        let effects = effects.iter().filter(|effect| Db::new(effect.db).is_some());
        // `FLUSHALL` has an effect for each database, but a client must be told only once.
        if effects.clone().any(|effect| effect.kind() == pb::effect::Kind::Flush) {
            return table.invalidate_all();
        }
        for effect in effects {
            table.invalidate(&effect.key, Cause::Write(Timestamp(effect.timestamp)));
        }
    }

    /// Tells every client to empty its cache, because this node cannot know what has changed.
    pub fn invalidate_all(&self) {
        self.table.lock().invalidate_all();
    }

    pub fn clients(&self) -> usize {
        self.clients.load(SeqCst)
    }

    pub fn tracked_keys(&self) -> usize {
        self.table.lock().by_key.len()
    }

    pub fn tracker(&self, log_time: Timestamp) -> Tracker<'_> {
        let (inbox, mut table) = (Arc::<Inbox>::default(), self.table.lock());
        table.inboxes.insert(Arc::as_ptr(&inbox).addr(), inbox.clone());
        if self.clients.fetch_add(1, SeqCst) == 0 {
            table.active_since = log_time;
            self.has_first_client.notify_one();
        }
        Tracker { all: self, inbox, prefixes: Vec::new() }
    }
}

/// One connection's tracking, which ends when it is dropped.
pub struct Tracker<'a> {
    all: &'a Tracking,
    inbox: Arc<Inbox>,
    prefixes: Vec<Bytes>,
}

/// What a client has to drop from its cache.
pub enum Invalidation {
    Everything,
    Keys(Vec<Bytes>),
}

impl Tracker<'_> {
    /// Asks for one invalidation of each of these keys. Call it before reading them.
    pub fn track<'k>(&self, names: impl Iterator<Item = &'k Bytes>) {
        let mut table = self.all.table.lock();
        for name in names {
            let readers = match table.by_key.get_mut(name) {
                Some(readers) => readers,
                None => table.by_key.entry(Bytes::copy_from_slice(name)).or_default(),
            };
            if !readers.iter().any(|inbox| Arc::ptr_eq(inbox, &self.inbox)) {
                readers.push(self.inbox.clone());
                table.bytes += ENTRY_BYTES + name.len();
                table.make_room();
            }
        }
    }

    pub fn prefixes(&self) -> &[Bytes] {
        &self.prefixes
    }

    /// Asks for an invalidation of every change under these prefixes.
    pub fn add_prefixes(&mut self, prefixes: &[&[u8]]) -> Result<(), Refusal> {
        let mut table = self.all.table.lock();
        if table.by_prefix.len() + prefixes.len() > MAX_PREFIXES {
            return Err(Refusal::fixed("ERR a node's clients may track 4,096 prefixes in all"));
        }
        for prefix in prefixes.iter().map(|prefix| Bytes::copy_from_slice(prefix)) {
            if !self.prefixes.contains(&prefix) {
                table.by_prefix.push((prefix.clone(), self.inbox.clone()));
                self.prefixes.push(prefix);
            }
        }
        Ok(())
    }

    /// Waits until [`Tracker::take`] may have something new.
    pub async fn arrival(&self) {
        self.inbox.arrival.notified().await;
    }

    /// Takes what has changed. It leaves out the writes that have these timestamps, which must be
    /// in order, and goes on tracking their keys.
    pub fn take(&self, own_writes: &[Timestamp]) -> Option<Invalidation> {
        let Some(changes) = self.inbox.take() else { return Some(Invalidation::Everything) };
        let mut table = (!changes.is_empty()).then(|| self.all.table.lock())?;
        let mut names = IndexSet::<_, ahash::RandomState>::default();
        for (name, cause) in changes {
            let is_wanted = match cause {
                Cause::Write(time) if own_writes.binary_search(&time).is_ok() => false,
                Cause::Eviction => true,
                _ => {
                    !self.prefixes.is_empty()
                        || table.untrack(&name, |it| Arc::ptr_eq(it, &self.inbox))
                }
            };
            names.extend(is_wanted.then_some(name));
        }
        (!names.is_empty()).then(|| Invalidation::Keys(names.into_iter().collect()))
    }
}

impl Drop for Tracker<'_> {
    fn drop(&mut self) {
        let mut table = self.all.table.lock();
        self.inbox.close();
        table.inboxes.swap_remove(&Arc::as_ptr(&self.inbox).addr());
        table.by_prefix.retain(|(_, inbox)| !Arc::ptr_eq(inbox, &self.inbox));
        if self.all.clients.fetch_sub(1, SeqCst) == 1 {
            table.invalidate_all();
        }
    }
}
