//! Wakes the watches, and the clients that are blocked on feeds, when their prefixes change.
//!
//! One task reads the new events for all of them, and keeps the store's index of quiet spans up to
//! date. So a follower of a quiet prefix costs a busy node nothing of its own.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use asofkv_commands::system_keys::feed_notice;
use asofkv_commands::{Feed, Feeds};
use asofkv_replication::{Replica, Result};
use asofkv_store::{Key, OwnedKey, Timestamp};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

/// Under load, events gather for this long, so that a pass is worth its cost.
const INTERVAL: Duration = Duration::from_millis(5);
/// While nothing is followed, the settings are checked for a new feed this often.
const IDLE_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Followers {
    registry: Mutex<Registry>,
    has_new_prefix: Notify,
}

#[derive(Default)]
struct Registry {
    last_serial: u64,
    by_prefix: BTreeMap<OwnedKey, BTreeMap<u64, Arc<Notify>>>,
    /// The prefixes that the store may not be following yet.
    added: Vec<OwnedKey>,
    /// How many prefixes have lost their last follower. The store goes on following them for a while.
    removed: usize,
}

/// One client's interest in some prefixes. Dropping it ends the wake-ups.
pub struct Follower<'a> {
    followers: &'a Followers,
    serial: u64,
    prefixes: Vec<OwnedKey>,
    wakeup: Arc<Notify>,
}

/// A client that is blocked on feeds.
pub struct FeedWaiter<'a> {
    follower: Follower<'a>,
    owes_retry: AtomicBool,
}

impl Followers {
    pub fn follow(&self, prefixes: Vec<OwnedKey>) -> Follower<'_> {
        let (registry, wakeup) = (&mut *self.registry.lock(), Arc::<Notify>::default());
        registry.last_serial += 1;
        for prefix in &prefixes {
            let followers = registry.by_prefix.entry(prefix.clone()).or_insert_with(|| {
                registry.added.push(prefix.clone());
                self.has_new_prefix.notify_one();
                BTreeMap::new()
            });
            followers.insert(registry.last_serial, wakeup.clone());
        }
        // The client may have missed a change just before it began to follow.
        wakeup.notify_one();
        Follower { followers: self, serial: registry.last_serial, prefixes, wakeup }
    }

    pub fn wait_for_feeds<'k>(
        &self,
        feeds: impl Iterator<Item = (Key<'k>, &'k Feed)>,
    ) -> FeedWaiter<'_> {
        let prefixes = feeds.flat_map(|(name, feed)| followed_for(name, feed)).collect();
        FeedWaiter { follower: self.follow(prefixes), owes_retry: AtomicBool::new(false) }
    }

    fn wake<'a>(&self, prefixes: impl Iterator<Item = &'a OwnedKey>) {
        let registry = self.registry.lock();
        let followers = prefixes.filter_map(|prefix| registry.by_prefix.get(prefix));
        followers.flat_map(BTreeMap::values).for_each(|wakeup| wakeup.notify_one());
    }

    /// Returns the sorted prefixes to follow, unless they are known to be the `followed` ones.
    fn prefixes(
        &self,
        feeds: &Feeds,
        followed: &[OwnedKey],
        must_list: bool,
    ) -> Option<Vec<OwnedKey>> {
        let registry = &mut *self.registry.lock();
        let is_new = |prefix: OwnedKey| followed.binary_search(&prefix).is_err();
        let has_added = std::mem::take(&mut registry.added).into_iter().any(is_new);
        if !must_list && !has_added && 2 * registry.removed < followed.len() {
            return None;
        }
        registry.removed = 0;
        let of_feeds = feeds.0.iter().flat_map(|(name, feed)| followed_for(name.as_key(), feed));
        let mut prefixes = Vec::from_iter(registry.by_prefix.keys().cloned().chain(of_feeds));
        prefixes.sort_unstable();
        prefixes.dedup();
        Some(prefixes)
    }

    pub async fn run(self: Arc<Self>, replica: Arc<Replica>) -> Result<()> {
        let (mut store, mut feeds, mut followed) =
            (Weak::new(), Arc::<Feeds>::default(), Vec::new());
        loop {
            let (state, began) = (replica.state(), Instant::now());
            // A snapshot replaces the store, and the new one follows nothing.
            if !std::ptr::eq(store.as_ptr(), Arc::as_ptr(&state.store)) {
                (store, followed, feeds) =
                    (Arc::downgrade(&state.store), Vec::new(), Arc::default());
            }
            let must_list = followed.is_empty() || !Arc::ptr_eq(&feeds, &state.settings.feeds);
            feeds = state.settings.feeds.clone();
            if let Some(prefixes) = self.prefixes(&feeds, &followed, must_list) {
                state.store.view().follow_prefixes(prefixes.clone());
                self.wake(prefixes.iter().filter(|it| followed.binary_search(it).is_err()));
                followed = prefixes;
            }
            drop(state);

            let mut through = Timestamp::NEVER;
            if !followed.is_empty() {
                let changed;
                (changed, through) = replica
                    .with_store(|store| {
                        let view = store.view().long_lived();
                        Ok((view.index_events()?, view.indexed_through()))
                    })
                    .await?;
                self.wake(changed.iter());
            }
            tokio::select! {
                biased;
                () = self.has_new_prefix.notified() => {}
                _ = replica.reached(|it| it.time > through), if !followed.is_empty() => {}
                () = sleep(IDLE_INTERVAL) => {}
            }
            sleep_until(began + INTERVAL).await;
        }
    }
}

fn followed_for(name: Key<'_>, feed: &Feed) -> [OwnedKey; 2] {
    [Key::new(name.db, &feed.prefix).into(), feed_notice(name)]
}

impl Follower<'_> {
    /// Waits until a prefix may have changed since the last call. It may be cancelled.
    pub async fn changed(&self) {
        self.wakeup.notified().await;
    }
}

impl Drop for Follower<'_> {
    fn drop(&mut self) {
        let registry = &mut *self.followers.registry.lock();
        for prefix in &self.prefixes {
            let Some(followers) = registry.by_prefix.get_mut(prefix) else { continue };
            followers.remove(&self.serial);
            if followers.is_empty() {
                registry.by_prefix.remove(prefix);
                registry.removed += 1;
            }
        }
    }
}

impl FeedWaiter<'_> {
    /// Waits until the client should try again. It may be cancelled.
    ///
    /// This node may apply a change before the leader does, and a consumer group is read on the leader.
    /// So each wake-up is good for two attempts. The leader has caught up once it has answered the first.
    pub async fn woken(&self) {
        if self.owes_retry.load(Relaxed) {
            let was_changed = timeout(4 * INTERVAL, self.follower.changed()).await.is_ok();
            self.owes_retry.store(was_changed, Relaxed);
        } else {
            self.follower.changed().await;
            self.owes_retry.store(true, Relaxed);
        }
    }
}
