//! Loads cold keys into RAM on blocking threads, so that neither the proposer nor a network thread
//! waits for the disk.
//!
//! A thread takes the keys of many callers at once, which spreads the cost of waking it. More
//! threads start only if the queue grows or the disk is slow.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use asofkv_store::{OwnedKey, Store};
use parking_lot::Mutex;

use crate::environment::Env;

const BATCH_KEYS: usize = 64;
const MAX_THREADS: usize = 16;
/// A key that takes longer than this was not in the page cache, so further threads would not merely
/// compete for the CPU.
const SLOW_KEY: Duration = Duration::from_micros(100);
/// The disk counts as slow if most of about this many recent batches were. An average would not do,
/// because a thread that is preempted now and then would raise it.
const RECENT_BATCHES: u8 = 16;

/// Each caller waits for its load, so the number of clients bounds the queues.
pub struct KeyLoader {
    keys: Arc<Lane>,
    /// Loading the members of a large collection takes seconds, so those have a thread of their own.
    large_collections: Arc<Lane>,
}

struct Lane {
    env: Env,
    max_threads: usize,
    batch_keys: usize,
    load: fn(&Store, &[asofkv_store::Key<'_>]) -> asofkv_store::Result<()>,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Queue {
    loads: VecDeque<Load>,
    threads: usize,
    /// Rises with each slow batch, up to [`RECENT_BATCHES`], and falls with each quick one.
    slowness: u8,
}

struct Load {
    store: Arc<Store>,
    key: OwnedKey,
    _completion: Arc<Completion>,
}

/// Calls its function once the last of a caller's keys has been dealt with.
struct Completion(Option<Box<dyn FnOnce() + Send + Sync>>);

impl Drop for Completion {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|done| done());
    }
}

impl KeyLoader {
    pub fn new(env: &Env) -> Self {
        let lane = |max_threads, batch_keys, load| {
            Arc::new(Lane {
                env: env.clone(),
                max_threads,
                batch_keys,
                load,
                queue: Mutex::default(),
            })
        };
        Self {
            keys: lane(MAX_THREADS, BATCH_KEYS, Store::load),
            large_collections: lane(1, 1, Store::load_large),
        }
    }

    /// Starts to load `keys`, and the large collection `large`. Calls `done` afterwards, whether or
    /// not that succeeded: an error comes back when the caller reads the key from the disk itself.
    pub fn start(
        &self,
        store: &Arc<Store>,
        keys: Vec<OwnedKey>,
        large: Option<OwnedKey>,
        done: impl FnOnce() + Send + Sync + 'static,
    ) {
        let completion = Arc::new(Completion(Some(Box::new(done))));
        let load = |key| Load { store: store.clone(), key, _completion: completion.clone() };
        self.keys.add(keys.into_iter().map(load));
        self.large_collections.add(large.into_iter().map(load));
    }
}

impl Lane {
    fn add(self: &Arc<Self>, loads: impl ExactSizeIterator<Item = Load>) {
        if loads.len() == 0 {
            return;
        }
        let mut queue = self.queue.lock();
        queue.loads.extend(loads);
        let keys_each = if queue.slowness > RECENT_BATCHES / 2 { 1 } else { self.batch_keys };
        let wanted =
            queue.loads.len().div_ceil(keys_each) + usize::from(keys_each == 1) * queue.threads;
        let more = wanted.min(self.max_threads).saturating_sub(queue.threads);
        queue.threads += more;
        drop(queue);
        for _ in 0..more {
            let lane = self.clone();
            self.env.spawn_blocking(Box::new(move || lane.work()));
        }
    }

    fn work(&self) {
        let mut time_per_key = None;
        while let Some(batch) = self.next_batch(time_per_key) {
            let (began, keys) =
                (self.env.now(), Vec::from_iter(batch.iter().map(|it| it.key.as_key())));
            let load = std::panic::AssertUnwindSafe(|| (self.load)(&batch[0].store, &keys));
            drop(std::panic::catch_unwind(load));
            time_per_key = Some(self.env.since(began) / keys.len() as u32);
        }
    }

    /// Takes this thread's share of the queue. If it returns `None`, the thread must end.
    fn next_batch(&self, last_time_per_key: Option<Duration>) -> Option<Vec<Load>> {
        let mut queue = self.queue.lock();
        queue.slowness = match last_time_per_key {
            Some(time) if time > SLOW_KEY => RECENT_BATCHES.min(queue.slowness + 1),
            Some(_) => queue.slowness.saturating_sub(1),
            None => queue.slowness,
        };
        let Some(first) = queue.loads.front() else {
            queue.threads -= 1;
            return None;
        };
        let share = queue.loads.len().div_ceil(queue.threads).min(self.batch_keys);
        let same_store = queue.loads.iter().take_while(|it| Arc::ptr_eq(&it.store, &first.store));
        let count = same_store.take(share).count();
        Some(queue.loads.drain(..count).collect())
    }
}
