//! What changed between two times, for `CHANGES` and for watches.

use std::ops::ControlFlow::{Break, Continue};

use asofkv_store::{Event, Keys, Timestamp, View};
use bytes::Bytes;

use super::versions::{parse_limit, parse_span};
use crate::acl::Scope;
use crate::eval::{Answer, Context, Stop};
use crate::{Args, Refusal, Reply, limits};

/// A page ends after this many events of any key, so that a rare prefix cannot make one slow.
const PAGE_EVENTS: usize = 1_000_000;

const INVALID_CURSOR: Refusal = Refusal::fixed("ERR invalid cursor");

/// A place among the events of some keys: past all at or before `after`, and past `skip` more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub after: Timestamp,
    pub skip: u64,
}

impl Position {
    fn parse(text: &[u8]) -> Result<Self, Refusal> {
        let parse = |text: &str| {
            let (after, skip) = text.split_once('-')?;
            Some(Self { after: Timestamp(after.parse().ok()?), skip: skip.parse().ok()? })
        };
        str::from_utf8(text).ok().and_then(parse).ok_or(INVALID_CURSOR)
    }
}

/// How much a page takes.
struct Page<'a> {
    keys: Keys<'a>,
    writer: Option<&'a [u8]>,
    with_expiries: bool,
    limit: usize,
    /// Past this it ends with the timestamp, and past twice this in the middle of one.
    bytes: usize,
}

impl Page<'_> {
    /// Returns where to go on, unless the view has no more.
    fn fill(
        &self,
        cx: &Context<'_>,
        view: &View<'_>,
        start: Position,
        items: &mut Vec<Reply>,
    ) -> Result<Option<Position>, Stop> {
        let scope = match self.keys {
            Keys::Named(name) => Scope::Key(name),
            Keys::Under(prefix) => Scope::Under(prefix),
        };
        cx.require(cx.reading, scope)?;
        let (mut at, mut next, mut failure) = (Position { skip: 0, ..start }, None, None);
        let (mut bytes, mut events) = (0, 0);
        view.events(self.keys, start.after, |event| {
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
            if at.after > start.after || at.skip >= start.skip {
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
        event: &Event<'_>,
    ) -> asofkv_store::Result<Option<(Reply, usize)>> {
        if event.expired_after.is_some() && !self.with_expiries {
            return Ok(None);
        }
        let version = view.version_of(event)?;
        if self.writer.is_some_and(|writer| writer != version.fields().writer) {
            return Ok(None);
        }
        let size = limits::VERSION_FIELD_BYTES + event.key.name.len() + version.record().len();
        let keyed = Reply::Keyed(Bytes::copy_from_slice(event.key.name), Box::new(version));
        let item = match event.expired_after {
            Some(_) => Reply::Array(vec![Reply::timestamp(event.time), keyed]),
            None => keyed,
        };
        Ok(Some((item, size)))
    }
}

pub fn changes(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (mut span, mut cursor) = (args, None);
    args.0 = &args.0[2..];
    let bytes = if cx.is_paged { limits::PAGE_BYTES } else { limits::REPLY_BYTES / 4 };
    let mut page = Page {
        keys: Keys::Under(b""),
        writer: None,
        with_expiries: false,
        limit: usize::MAX,
        bytes,
    };

    while !args.is_empty() {
        match () {
            () if args.keyword("prefix") => page.keys = Keys::Under(args.bytes()?),
            () if args.keyword("writer") => page.writer = Some(args.bytes()?),
            () if args.keyword("limit") => page.limit = parse_limit(&mut args)?,
            () if args.keyword("cursor") => {
                cursor = Some(args.bytes()?).filter(|text| **text != "0")
            }
            () => return Err(Refusal::SYNTAX.into()),
        }
    }
    if page.limit == 0 {
        return Err(Refusal::fixed("ERR LIMIT must be at least 1").into());
    }
    // The cursor keeps the span's end, as `now` would move on from page to page.
    let (start, through) = match cursor {
        None => parse_span(cx, &mut span)
            .map(|(after, through)| (Position { after, skip: 0 }, through))?,
        Some(cursor) => {
            let cursor = str::from_utf8(cursor).map_err(|_| INVALID_CURSOR)?;
            parse_cursor(cx.settings.cursor_tag().strip(cursor)?).ok_or(INVALID_CURSOR)?
        }
    };
    let mut versions = Vec::new();
    let next = page.fill(cx, &cx.view_at(through)?, start, &mut versions)?;
    let cursor = next.map_or("0".to_owned(), |next| {
        let mut cursor = format!("{}-{}-{}", next.after.0, next.skip, through.0);
        cx.settings.cursor_tag().attach(&mut cursor);
        cursor
    });
    Ok(Reply::Array(vec![Reply::bulk(cursor), Reply::Array(versions)]))
}

fn parse_cursor(text: &str) -> Option<(Position, Timestamp)> {
    let (position, through) = text.rsplit_once('-')?;
    Some((Position::parse(position.as_bytes()).ok()?, Timestamp(through.parse().ok()?)))
}

/// `feed (key|prefix) name position through`: the position reached, as two numbers, and the events.
/// An expiry is a pair of its time and its version.
pub fn feed(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let is_key = args.choice(&[("key", true), ("prefix", false)]).ok_or(Refusal::SYNTAX)?;
    let keys = if is_key { Keys::Named(args.bytes()?) } else { Keys::Under(args.bytes()?) };
    let (start, through) = (Position::parse(args.bytes()?)?, cx.resolve(args.bytes()?)?);
    let page = Page {
        keys,
        writer: None,
        with_expiries: true,
        limit: usize::MAX,
        bytes: limits::PAGE_BYTES,
    };
    let mut events = Vec::new();
    let next = page.fill(cx, &cx.view_at(through)?, start, &mut events)?;
    let Position { after, skip } = next.unwrap_or(Position { after: through, skip: 0 });
    Ok(Reply::Array(vec![
        Reply::Integer(after.0 as i64),
        Reply::Integer(skip as i64),
        Reply::Array(events),
    ]))
}
