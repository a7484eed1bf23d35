//! Lets the watermarks rise under a feed, without leaving a gap that a reader cannot see.
//!
//! The leader looks at a feed's entries before the watermark may pass them. It first logs the id of the
//! last one that will go, so a reader that is behind that id gets `COMPACTED`. A reader of a quiet feed
//! has missed nothing, however old its id is. An entry that some group has yet to acknowledge stays,
//! until it is older than `feed.max_lag`.

use std::ops::ControlFlow::{Break, Continue};
use std::ops::Deref;
use std::time::Duration;

use asofkv_store::{Collection, Db, Key, Keys, Kind, Timestamp, View};
use bytes::Bytes;

use super::ids;
use super::reader::stored_state;
use crate::eval::stream_state::{State, StateEdit, Totals};
use crate::eval::{Context, Stop};
use crate::value::stream_entry::Id;
use crate::{Feed, FeedHolds, Refusal, Settings};

/// A review looks this much further than the next one needs, so that a quiet feed never holds the
/// watermark back.
const MARGIN: Duration = Duration::from_secs(5);
const REVIEWED_ENTRIES: usize = 200_000;

/// Says that a feed no longer has the entries up to an id.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Compaction {
    pub db: Db,
    pub name: Bytes,
    pub created_at: Timestamp,
    pub through: Id,
}

pub struct FeedReview {
    /// These must be in the log before `holds` are used.
    pub compactions: Vec<Compaction>,
    pub holds: FeedHolds,
    /// Whether another review should follow at once.
    pub has_more: bool,
}

/// Works out how far the watermark of each feed may rise at `now`, given the last review's holds.
pub fn review_feeds(
    view: &View<'_>,
    settings: &Settings,
    known: &FeedHolds,
    now: Timestamp,
) -> asofkv_store::Result<FeedReview> {
    let due = settings.retention.raise(view.watermarks(), now, now);
    let (mut compactions, mut holds, mut has_more) = (Vec::new(), FeedHolds::new(), false);
    for (name, feed) in &settings.feeds.0 {
        let (identity, keys) = ((name.clone(), feed.created_at), Keys::Under(&feed.prefix));
        let floor = known
            .get(&identity)
            .copied()
            .unwrap_or(feed.after)
            .max(keys.watermark(view.watermarks()));
        let due = keys.watermark(&due);
        let ahead = view.rewind(due.plus(2 * settings.gc_interval + MARGIN));
        let expendable = Expendable { due, overdue: now.minus(settings.feed_max_lag) };
        let review = expendable.review(&ahead, view, (name.as_key(), feed), floor)?;
        let Key { db, name } = name.as_key();
        compactions.extend(review.last_expendable.map(|through| Compaction {
            db,
            name: Bytes::copy_from_slice(name),
            created_at: feed.created_at,
            through,
        }));
        holds.insert(identity, review.hold);
        has_more |= review.has_more;
    }
    Ok(FeedReview { compactions, holds, has_more })
}

/// An entry may go once it is `due` and every group has acknowledged it, or once it is `overdue` too.
struct Expendable {
    due: Timestamp,
    overdue: Timestamp,
}

struct Review {
    last_expendable: Option<Id>,
    hold: Timestamp,
    has_more: bool,
}

impl Expendable {
    fn review(
        &self,
        ahead: &View<'_>,
        present: &View<'_>,
        (name, feed): (Key<'_>, &Feed),
        floor: Timestamp,
    ) -> asofkv_store::Result<Review> {
        let mut review =
            Review { last_expendable: None, hold: ahead.time().max(floor), has_more: false };
        let (mut needed, mut entries, mut last_time) = (None, 0, floor);
        ids::walk(ahead, Key::new(name.db, &feed.prefix), (Id(0), floor), |id, event| {
            // Most feeds have no entry that is due, and their state need not be read.
            let mut is_needed = || {
                let needed = needed
                    .get_or_insert_with(|| stored_state(present, name).map(|it| first_needed(&it)));
                event.time > self.overdue && needed.as_ref().map_or(true, |&first| id >= first)
            };
            review.has_more = entries >= REVIEWED_ENTRIES && event.time > last_time;
            if review.has_more || event.time > self.due || is_needed() {
                review.hold = event.time.previous();
                return Break(());
            }
            (review.last_expendable, entries, last_time) = (Some(id), entries + 1, event.time);
            Continue(())
        })?;
        needed.transpose().map(|_| review)
    }
}

/// The lowest id that some group may still ask for.
fn first_needed(state: &State<impl Deref<Target = Collection>>) -> Id {
    let needed = state.groups().map(|(name, group)| {
        let undelivered = group.last_delivered.next().unwrap_or(Id::MAX);
        state.all_pending(name, None).next().map_or(undelivered, |pending| pending.min(undelivered))
    });
    needed.min().unwrap_or(Id::MAX)
}

impl Compaction {
    /// Fails if a group has come to need one of the entries since the review.
    pub(crate) fn apply(&self, cx: &mut Context<'_>) -> Result<(), Stop> {
        cx.db = self.db;
        if cx.feed(&self.name).is_none_or(|feed| feed.created_at != self.created_at) {
            return Ok(());
        }
        let mut state = StateEdit::begin(cx, &self.name)?;
        let last = state.stored_totals().max_deleted;
        let is_overdue = ids::place_of(self.through).0 <= cx.now()?.minus(cx.settings.feed_max_lag);
        if self.through > last && first_needed(&state) <= self.through && !is_overdue {
            return Err(Refusal::fixed("ERR a consumer group needs these entries").into());
        }
        let totals = Totals { entries_added: 0, max_deleted: self.through.max(last) };
        state.set_totals(&Collection::new(Kind::Stream), totals);
        state.save(cx, &self.name)
    }
}
