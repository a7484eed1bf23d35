//! The leader's periodic writes: it announces expired keys, removes expired fields, removes the
//! consumer groups of deleted streams, and compacts feeds.
//!
//! It finds the work in its own store, and sends it as an [`Upkeep`] request. No read depends on
//! that being done in time, and a new leader finds whatever the last one left.

use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::operations::Upkeep;
use asofkv_commands::system_keys::{self, EXPIRIES_ANNOUNCED, FIELD_DEADLINE, STREAM_STATE};
use asofkv_commands::{EventClass, Feature, Feeds, Reply, Request, review_feeds};
use asofkv_replication::{Group, Result, WriteOutcome};
use asofkv_store::{Db, Key, Kind, Store, Timestamp};
use bytes::Bytes;
use tokio::time::{Instant, sleep};

use crate::clock::Clock;
use crate::expiry_feed::ExpiryFeed;
use crate::gc_pins::GcPins;

const INTERVAL: Duration = Duration::from_millis(100);
const STREAMS_INTERVAL: Duration = Duration::from_secs(2);
/// A large write can set a reminder that is already due, and a refused request leaves its reminders
/// behind. So the reminders are read from their start this often.
const RESCAN_INTERVAL: Duration = Duration::from_secs(600);
/// A page of system keys ends after examining this many, or after finding `PAGE_FOUND`.
const PAGE_NAMES: usize = 4096;
const PAGE_FOUND: usize = 256;

/// What the leader has done so far.
struct Progress {
    expiries: Option<ExpiryFeed>,
    reminders_from: Bytes,
    rescan_at: Instant,
    streams_from: Bytes,
    streams_at: Instant,
}

pub async fn run(group: Arc<Group>, clock: Arc<Clock>) -> Result<()> {
    let mut progress = None;
    loop {
        let mut has_more = false;
        if group.is_taking_writes() && group.features().has(Feature::Redis74) {
            let progress = progress.get_or_insert_with(Progress::new);
            has_more |= progress.announce_expiries(&group, clock.now()).await?;
            has_more |= progress.remove_expired_fields(&group, clock.now()).await?;
            progress.remove_stream_states(&group).await?;
        } else {
            progress = None;
        }
        if !has_more {
            sleep(INTERVAL).await;
        }
    }
}

/// Lets the watermarks rise under the feeds. A review may read much history, so it has its own task.
pub async fn compact_feeds(group: Arc<Group>, clock: Arc<Clock>, pins: Arc<GcPins>) -> Result<()> {
    loop {
        let (state, mut has_more) = (group.replica().state(), false);
        let interval = state.settings.gc_interval.clamp(INTERVAL, STREAMS_INTERVAL);
        let settings = (!state.settings.feeds.0.is_empty()).then(|| state.settings.clone());
        drop(state);
        if let Some(settings) = settings.filter(|_| group.is_taking_writes()) {
            let (known, now) = (pins.feed_holds.lock().clone(), clock.now());
            let review = move |store: &Store| {
                review_feeds(&store.view().long_lived(), &settings, &known, now)
            };
            let review = group.replica().with_store(review).await?;
            let is_logged = review.compactions.is_empty()
                || send(&group, Upkeep::CompactFeeds(review.compactions)).await == Some(true);
            if is_logged {
                *pins.feed_holds.lock() = Arc::new(review.holds);
                has_more = review.has_more;
            }
        }
        if !has_more {
            sleep(interval).await;
        }
    }
}

/// Returns `None` if the request may not have reached the log, and else whether it succeeded.
async fn send(group: &Group, upkeep: Upkeep) -> Option<bool> {
    match group.write(vec![Request::upkeep(upkeep)]).await.pop()? {
        WriteOutcome::Applied(_, reply) => Some(!matches!(reply, Reply::Error(_))),
        _ => None,
    }
}

impl Progress {
    fn new() -> Self {
        let (reminders_from, streams_from) = Default::default();
        let (rescan_at, streams_at) = (Instant::now() + RESCAN_INTERVAL, Instant::now());
        Self { expiries: None, reminders_from, rescan_at, streams_from, streams_at }
    }

    /// Returns whether there is more to do.
    async fn announce_expiries(&mut self, group: &Group, now: Timestamp) -> Result<bool> {
        if !group.replica().state().settings.notifications.sends(EventClass::Expired) {
            return Ok(false);
        }
        // The stored position moves only with an announcement, or when notifications are turned on.
        let stored = group.replica().with_store(announced_through).await?;
        let feed =
            self.expiries.filter(|own| own.through >= stored).unwrap_or(ExpiryFeed::after(stored));
        let page = feed.next_page(group, now).await?;
        let (keys, through) = (page.keys, page.next.through);
        let is_done = keys.is_empty()
            || send(group, Upkeep::AnnounceExpiries { keys, through }).await == Some(true);
        self.expiries = Some(if is_done { page.next } else { feed });
        Ok(is_done && page.has_more)
    }

    /// Returns whether there is more to do.
    async fn remove_expired_fields(&mut self, group: &Group, now: Timestamp) -> Result<bool> {
        if Instant::now() >= self.rescan_at {
            (self.reminders_from, self.rescan_at) =
                (Bytes::new(), Instant::now() + RESCAN_INTERVAL);
        }
        let from = self.reminders_from.clone();
        let (page, settled) =
            group.replica().with_store(move |store| due_reminders(store, &from, now)).await?;
        if !page.found.is_empty()
            && send(group, Upkeep::RemoveExpiredFields(page.found)).await.is_none()
        {
            return Ok(false);
        }
        let has_more = page.next.is_some();
        self.reminders_from = page.next.unwrap_or(settled.clone()).min(settled);
        Ok(has_more)
    }

    async fn remove_stream_states(&mut self, group: &Group) -> Result<()> {
        if Instant::now() >= self.streams_at {
            let (from, feeds) =
                (self.streams_from.clone(), group.replica().state().settings.feeds.clone());
            let page = group
                .replica()
                .with_store(move |store| states_without_streams(store, &feeds, &from))
                .await?;
            if !page.found.is_empty() {
                send(group, Upkeep::RemoveStreamStates(page.found)).await;
            }
            (self.streams_from, self.streams_at) =
                (page.next.unwrap_or_default(), Instant::now() + STREAMS_INTERVAL);
        }
        Ok(())
    }
}

fn announced_through(store: &Store) -> asofkv_store::Result<Timestamp> {
    let view = store.view();
    let stored = view.alive(Key::new(Db::SYSTEM, EXPIRIES_ANNOUNCED))?;
    Ok(system_keys::time_in(stored.as_ref()))
}

/// Some of the system keys under a prefix.
struct Page {
    found: Vec<Bytes>,
    next: Option<Bytes>,
}

/// Lists the live system keys for which `is_wanted` is true, until it returns `None`.
fn list(
    view: &asofkv_store::View<'_>,
    [prefix, from]: [&[u8]; 2],
    is_wanted: impl Fn(&[u8]) -> asofkv_store::Result<Option<bool>>,
) -> asofkv_store::Result<Page> {
    let mut found = Vec::new();
    for (examined, key) in view.names(Db::SYSTEM, prefix, from)?.enumerate() {
        let key = key?;
        let name = Bytes::copy_from_slice(key.as_key().name);
        match is_wanted(&name)? {
            None => break,
            Some(_) if examined == PAGE_NAMES || found.len() == PAGE_FOUND => {
                return Ok(Page { found, next: Some(name) });
            }
            Some(true) if view.alive_as_stored(key.as_key())?.is_some() => found.push(name),
            Some(_) => {}
        }
    }
    Ok(Page { found, next: None })
}

/// Also returns a name before which no later write will set a reminder.
fn due_reminders(
    store: &Store,
    from: &[u8],
    now: Timestamp,
) -> asofkv_store::Result<(Page, Bytes)> {
    let view = store.view().long_lived();
    let page = list(&view, [FIELD_DEADLINE, from], |name| {
        let reminder = system_keys::parse_field_reminder(name);
        Ok(reminder.filter(|(_, deadline)| deadline.timestamp() <= now).map(|_| true))
    })?;
    let settled = [FIELD_DEADLINE, &view.time().min(now).unix_ms().to_be_bytes()].concat();
    Ok((page, settled.into()))
}

fn states_without_streams(store: &Store, feeds: &Feeds, from: &[u8]) -> asofkv_store::Result<Page> {
    let view = store.view().long_lived();
    list(&view, [STREAM_STATE, from], |name| {
        let stream = system_keys::stream_of_state(name).filter(|&key| feeds.get(key).is_none());
        let Some(stream) = stream else { return Ok(Some(false)) };
        Ok(Some(view.alive_as_stored(stream)?.and_then(|it| it.kind()) != Some(Kind::Stream)))
    })
}
