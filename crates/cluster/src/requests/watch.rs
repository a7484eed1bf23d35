//! Watches, which stream the changes to a key or a prefix.
//!
//! A watch reads the store's change index a page at a time, as fast as its client takes the pages.
//! Writers do nothing for it, and a slow watch holds only one page. A watch that has caught up
//! sleeps until its [keys change](crate::followers).

use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::operations::{Events, Query};
use asofkv_commands::pages::{Event, Position};
use asofkv_commands::time::TimeArg;
use asofkv_commands::{Author, QueryResult, Refusal, RefusalKind, Request};
use asofkv_store::{Db, Key, Timestamp};
use bytes::Bytes;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::executor::Executor;
use super::pipeline::Pipeline;
use super::reader::SLOW_READS;
use super::reads::{Consistency, Reads};
use crate::followers::{Follower, Followers};
use crate::gc_pins::WatermarkPin;

/// A watch that is further behind than this no longer holds the watermarks back.
const PIN_LIFETIME: Duration = Duration::from_secs(60);
/// Long enough for the leader to hear of a new GC pin.
const PIN_DELAY: Duration = Duration::from_millis(800);
/// A watch, or a watermark, that is closer than this to log time is keeping up with the present.
const RECENT: Duration = Duration::from_millis(4500);
/// Under load, events gather for this long, so that a page is worth its cost.
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// A watch without events reports its position this often.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

/// An idle leader ticks every second, so silence means that the node is cut off.
const STALLED: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Unavailable,
    "CLUSTERDOWN this node hears from no leader; resume the watch on another",
);

/// What a watch follows, and where it starts.
pub struct WatchSpec {
    pub author: Arc<Author>,
    pub db: Db,
    pub is_prefix: bool,
    pub name: Bytes,
    /// `None` starts the watch at the present.
    pub after: Option<TimeArg>,
    pub skip: u64,
}

/// An open watch.
pub struct Watch<'a> {
    watches: &'a Watches,
    spec: WatchSpec,
    position: Position,
    gc_pin: WatermarkPin<'a>,
    last_poll: Instant,
    follower: Follower<'a>,
    /// Whether the last page had room for all the events that it was asked for.
    has_caught_up: bool,
}

/// Opens watches, and limits how many read at once, so that they leave most threads to other reads.
pub struct Watches {
    executor: Arc<Executor>,
    followers: Arc<Followers>,
    live: Semaphore,
    /// Watches that are behind may wait for the archive, which must not hold up the live ones.
    lagging: Semaphore,
    created: Instant,
}

impl Watches {
    pub fn new(executor: Arc<Executor>, followers: Arc<Followers>) -> Self {
        let [live, lagging] = [SLOW_READS / 4; 2].map(Semaphore::new);
        Self { executor, followers, live, lagging, created: Instant::now() }
    }

    /// All quiet watches report at the same instants, so that the messages for one connection share
    /// a system call.
    fn next_report(&self) -> Instant {
        let intervals = self.created.elapsed().div_duration_f64(PROGRESS_INTERVAL) as u32;
        self.created + PROGRESS_INTERVAL * (intervals + 1)
    }

    /// Fails at once if the start is below the watermark or in the future.
    pub async fn open(&self, spec: WatchSpec) -> Result<Watch<'_>, Refusal> {
        let log_time = self.executor.group.replica().progress().time;
        let gc_pin = self.executor.gc_pins.pin_watermarks(log_time, PIN_LIFETIME);
        let is_close = log_time
            .since(self.executor.group.replica().state().store.pin().watermarks().highest())
            < RECENT;
        if spec.after.is_none() && is_close {
            // With hardly any retention, the watermark would otherwise overtake the start.
            sleep(PIN_DELAY).await;
        }
        let position = Position { after: Timestamp::ZERO, skip: spec.skip };
        let follower = self.followers.follow(vec![Key::new(spec.db, &spec.name).into()]);
        let (last_poll, has_caught_up) = (Instant::now(), false);
        let mut watch =
            Watch { watches: self, spec, position, gc_pin, last_poll, follower, has_caught_up };
        let resolve = Query::Resolve(watch.spec.after.clone().unwrap_or(TimeArg::NOW));
        let QueryResult::Time(after) = watch.read(resolve).await? else { return Err(Refusal::BUG) };
        watch.position.after = after;
        watch.gc_pin.move_to(watch.position.after);
        watch.page(watch.position.after).await?;
        (watch.position.skip, watch.has_caught_up) = (watch.spec.skip, false);
        Ok(watch)
    }
}

impl Watch<'_> {
    /// Returns the watch's position. Every event before it has been returned.
    pub fn position(&self) -> Position {
        self.position
    }

    /// Returns the next events. There are none if only time has passed.
    pub async fn next(&mut self) -> Result<Vec<Event>, Refusal> {
        let (replica, deadline) =
            (self.watches.executor.group.replica(), self.watches.next_report());
        loop {
            let after = self.position.after;
            let moved = replica.reached(|progress| progress.time > after);
            self.watches
                .executor
                .group
                .liveness()
                .wait_for_apply(Instant::now().into_std(), moved)
                .await
                .ok_or(STALLED)?;
            if self.has_caught_up && timeout_at(deadline, self.follower.changed()).await.is_err() {
                // As far as the index has come, the read needs no thread of its own.
                let indexed = replica.state().store.view().indexed_through();
                return self.page(indexed.max(after)).await;
            }
            sleep_until(self.last_poll + POLL_INTERVAL).await;
            self.last_poll = Instant::now();
            let (watches, lag) = (self.watches, replica.progress().time.since(after));
            let _permit =
                if lag < RECENT { &watches.live } else { &watches.lagging }.acquire().await;
            let events = self.page(replica.progress().time).await?;
            if !events.is_empty() || Instant::now() >= deadline {
                return Ok(events);
            }
        }
    }

    async fn page(&mut self, through: Timestamp) -> Result<Vec<Event>, Refusal> {
        let (name, is_prefix) = (self.spec.name.clone(), self.spec.is_prefix);
        let events = Query::Events(Events { name, is_prefix, from: self.position, through });
        let QueryResult::Events(page) = self.read(events).await? else { return Err(Refusal::BUG) };
        // A page that ends where it began must not forget how many events to skip.
        self.has_caught_up = page.reached.after >= through;
        if page.reached.after > self.position.after || !self.has_caught_up {
            self.position = page.reached;
        }
        self.gc_pin.move_to(self.position.after);
        Ok(page.events)
    }

    async fn read(&self, query: Query) -> Result<QueryResult, Refusal> {
        let request = Request::query(self.spec.author.clone(), self.spec.db, query);
        let mut pipeline = Pipeline::start(
            Reads::new(&self.watches.executor, Consistency::Linearizable, None),
            vec![request],
        )
        .await;
        pipeline.next().await.into_query_result()
    }
}
