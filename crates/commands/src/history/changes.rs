//! Lists the changes to many keys in the order of time, for `CHANGES` and for watches.

use std::ops::ControlFlow::{Break, Continue};

use asofkv_store::{Keys, Timestamp, View};
use bytes::Bytes;

use super::authors::is_from;
use crate::acl::Scope;
use crate::eval::blanks::check_unsampled;
use crate::eval::{Context, Stop};
use crate::pages::{ChangePage, Event, EventPage, Position};
use crate::time::TimeArg;
use crate::{Refusal, limits};

/// A page ends after this many events of any key, so that a rare prefix cannot make one slow.
const PAGE_EVENTS: usize = 1_000_000;

/// Asks for the new versions of the keys under a prefix, in a span of time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Changes {
    pub after: TimeArg,
    pub through: TimeArg,
    pub prefix: Bytes,
    /// The prefix is the whole name of a single key.
    pub is_exact: bool,
    pub writer: Option<Bytes>,
    pub user: Option<Bytes>,
    pub limit: usize,
    /// The cursor from the previous page, which replaces the span. `0` means the first page.
    pub cursor: Option<Bytes>,
}

impl Changes {
    pub(crate) fn run(&self, cx: &Context<'_>, page_bytes: usize) -> Result<ChangePage, Stop> {
        if self.limit == 0 {
            return Err(Refusal::fixed("ERR LIMIT must be at least 1").into());
        }
        // The cursor carries the end of the span, because `now` would move on from page to page.
        let (start, through) = match self.cursor.as_ref().filter(|cursor| **cursor != "0") {
            None => {
                let (after, through) = cx.resolve_span(&self.after, &self.through)?;
                (Position { after, skip: 0 }, through)
            }
            Some(cursor) => {
                let cursor = str::from_utf8(cursor).map_err(|_| Refusal::INVALID_CURSOR)?;
                parse_cursor(cx.settings.cursor_tag().strip(cursor)?)
                    .ok_or(Refusal::INVALID_CURSOR)?
            }
        };
        let page = Page {
            keys: if self.is_exact { Keys::Named(&self.prefix) } else { Keys::Under(&self.prefix) },
            writer: self.writer.as_deref(),
            user: self.user.as_deref(),
            with_expiries: false,
            limit: self.limit,
            bytes: page_bytes,
        };
        let mut events = Vec::new();
        let next = page.fill(cx, &cx.view_at(through)?, start, &mut events)?.map(|next| {
            let mut cursor = format!("{}-{}-{}", next.after.0, next.skip, through.0);
            cx.settings.cursor_tag().attach(&mut cursor);
            cursor
        });
        Ok(ChangePage { events, next })
    }
}

fn parse_cursor(text: &str) -> Option<(Position, Timestamp)> {
    let (position, through) = text.rsplit_once('-')?;
    let (after, skip) = position.split_once('-')?;
    let position = Position { after: Timestamp(after.parse().ok()?), skip: skip.parse().ok()? };
    Some((position, Timestamp(through.parse().ok()?)))
}

/// Asks for the next events of a watch, which include expiries.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Events {
    /// The name of the watched key, or the prefix of the watched keys.
    pub name: Bytes,
    pub is_prefix: bool,
    pub from: Position,
    pub through: Timestamp,
}

impl Events {
    pub(crate) fn run(&self, cx: &Context<'_>) -> Result<EventPage, Stop> {
        let keys = if self.is_prefix { Keys::Under(&self.name) } else { Keys::Named(&self.name) };
        let page = Page {
            keys,
            writer: None,
            user: None,
            with_expiries: true,
            limit: usize::MAX,
            bytes: limits::PAGE_BYTES,
        };
        let mut events = Vec::new();
        let next = page.fill(cx, &cx.view_at(self.through)?, self.from, &mut events)?;
        Ok(EventPage { events, reached: next.unwrap_or(Position { after: self.through, skip: 0 }) })
    }
}

/// Which events a page includes, and how large it may be.
struct Page<'a> {
    keys: Keys<'a>,
    writer: Option<&'a [u8]>,
    user: Option<&'a [u8]>,
    with_expiries: bool,
    limit: usize,
    /// Past this size, the page ends after the current timestamp. Past twice this size, it ends at
    /// once.
    bytes: usize,
}

impl Page<'_> {
    /// Adds events to `items`. Returns where the next page starts, or `None` if the view has no
    /// more.
    fn fill(
        &self,
        cx: &Context<'_>,
        view: &View<'_>,
        start: Position,
        items: &mut Vec<Event>,
    ) -> Result<Option<Position>, Stop> {
        let scope = match self.keys {
            Keys::Named(name) => Scope::Key(name),
            Keys::Under(prefix) => Scope::Under(prefix),
        };
        cx.require(cx.reading, scope)?;
        check_unsampled(view, self.keys, start.after)?;
        let quiet_through = view.quiet_through(cx.db, self.keys, start.after)?;
        let start = if quiet_through > start.after {
            Position { after: quiet_through, skip: 0 }
        } else {
            start
        };
        if start.after >= view.time() {
            return Ok(None);
        }
        let (mut at, mut next, mut failure) = (start, None, None);
        let (mut bytes, mut events) = (0, 0);
        view.events_in(cx.db, self.keys, (start.after, start.skip), |event| {
            if event.time > at.after.next() {
                at = Position { after: event.time.previous(), skip: 0 };
                if bytes >= self.bytes || events >= PAGE_EVENTS {
                    next = Some(at);
                    return Break(());
                }
            }
            events += 1;
            if event.key.db != cx.db || !self.keys.includes(event.key.name) {
                return Continue(());
            }
            match self.item(view, &event) {
                Ok(Some(_)) if items.len() >= self.limit || bytes >= 2 * self.bytes => {
                    next = Some(at);
                    return Break(());
                }
                Ok(item) => item.into_iter().for_each(|(item, size)| {
                    items.push(item);
                    bytes += size;
                }),
                Err(error) => {
                    failure = Some(error);
                    return Break(());
                }
            }
            at.skip += 1;
            Continue(())
        })?;
        cx.charge_reply(bytes, "use a smaller LIMIT")?;
        failure.map_or(Ok(next), |error| Err(error.into()))
    }

    fn item(
        &self,
        view: &View<'_>,
        event: &asofkv_store::Event<'_>,
    ) -> asofkv_store::Result<Option<(Event, usize)>> {
        if event.expired_after.is_some() && !self.with_expiries {
            return Ok(None);
        }
        let version = super::versions::small_enough(view.version_of(event)?).into_owned();
        if version.is_blank() || !is_from(&version, self.writer, self.user) {
            return Ok(None);
        }
        let size = limits::VERSION_FIELD_BYTES + event.key.name.len() + version.record().len();
        let key = Bytes::copy_from_slice(event.key.name);
        Ok(Some((
            Event { key, version, expired_at: event.expired_after.map(|_| event.time) },
            size,
        )))
    }
}
