//! `XINFO`, which describes a stream, its groups and their consumers.

use super::groups::no_such_group;
use super::progress::Progress;
use super::source::{self, Source};
use super::{entry_reply, id_reply, listing};
use crate::eval::stream_state::{Group, State, Totals};
use crate::eval::{Answer, Context, Stop};
use crate::value::stream_entry::Id;
use crate::{Args, Refusal, Reply};

/// How many entries and deliveries `FULL` lists by default.
const FULL_COUNT: usize = 10;

type Fields = Vec<(&'static str, Reply)>;

fn stream_and_state(cx: &Context<'_>, name: &[u8]) -> Result<(Source, State), Stop> {
    source::exists(cx, name, source::reading())?.then_some(()).ok_or(Refusal::NO_SUCH_KEY)?;
    Ok((Source::open(cx, name)?, State::of(cx, name)?))
}

pub fn consumers(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, group) = (args.bytes()?, args.bytes()?);
    let ((_, state), now_ms) = (stream_and_state(cx, name)?, cx.now()?.unix_ms());
    state.group(group).ok_or_else(|| no_such_group(name, group))?;
    let described = cx.each(state.consumers(group), |(name, consumer)| {
        Ok(Reply::fields([
            ("name", cx.item(name)?),
            ("pending", Reply::count(state.all_pending(group, Some(name)).len())),
            ("idle", Reply::Integer((now_ms - consumer.seen_ms).max(0))),
            ("inactive", Reply::Integer(consumer.active_ms.map_or(-1, |ms| (now_ms - ms).max(0)))),
        ]))
    });
    described.map(Reply::Array)
}

fn position(
    cx: &Context<'_>,
    stream: &Source,
    state: &State,
    group: Group,
) -> Result<Fields, Stop> {
    let lag = match stream {
        Source::Stream(stream) => Progress::new(stream, state.totals(stream)).lag(group),
        Source::Feed(feed) => feed.lag(cx, group.last_delivered)?.map(|lag| lag as i64),
    };
    Ok(vec![
        ("last-delivered-id", id_reply(cx, group.last_delivered)?),
        ("entries-read", group.entries_read.map_or(Reply::Nil, |read| Reply::Integer(read as i64))),
        ("lag", lag.map_or(Reply::Nil, Reply::Integer)),
    ])
}

pub fn groups(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (stream, state) = stream_and_state(cx, args.bytes()?)?;
    let described = cx.each(state.groups(), |(name, group)| {
        let counts = [
            ("name", cx.item(name)?),
            ("consumers", Reply::count(state.consumers(name).len())),
            ("pending", Reply::count(state.all_pending(name, None).len())),
        ];
        Ok(Reply::fields(counts.into_iter().chain(position(cx, &stream, &state, group)?)))
    });
    described.map(Reply::Array)
}

/// Parses `[FULL [COUNT count]]`, and returns how many items of each list the full form has.
fn parse_full(mut args: Args<'_>) -> Result<Option<usize>, Refusal> {
    match args.0.len() {
        0 => Ok(None),
        1 if args.keyword("full") => Ok(Some(FULL_COUNT)),
        3 if args.keyword("full") && args.keyword("count") => Ok(Some(match args.integer()? {
            ..0 => FULL_COUNT,
            0 => usize::MAX,
            count => count as usize,
        })),
        _ => Err(Refusal::subcommand_syntax("xinfo", b"STREAM")),
    }
}

pub fn stream(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (stream, state) = stream_and_state(cx, args.bytes()?)?;
    let (full, len, first) = (parse_full(args)?, stream.len(cx)?, stream.end(cx, false)?);
    let totals = match &stream {
        Source::Stream(stream) => state.totals(stream),
        Source::Feed(_) => Totals { entries_added: len as u64, ..state.stored_totals() },
    };
    let mut fields = vec![
        ("length", Reply::count(len)),
        // There is no radix tree here, but clients expect these two fields.
        ("radix-tree-keys", Reply::count(0)),
        ("radix-tree-nodes", Reply::count(0)),
        ("last-generated-id", id_reply(cx, stream.last_id(cx)?)?),
        ("max-deleted-entry-id", id_reply(cx, totals.max_deleted)?),
        ("entries-added", Reply::Integer(totals.entries_added as i64)),
        (
            "recorded-first-entry-id",
            id_reply(cx, first.as_ref().map_or(Id(0), |it| Id::of(it.name())))?,
        ),
    ];
    if let Some(count) = full {
        let describe = |(name, group)| {
            full_group(cx, &state, name, position(cx, &stream, &state, group)?, count)
        };
        fields.push((
            "entries",
            listing(cx, stream.range(cx, [Id(0), Id::MAX], count, false)?.iter())?,
        ));
        fields.push(("groups", Reply::Array(cx.each(state.groups(), describe)?)));
    } else {
        let entry = |end: Option<_>| end.map_or(Ok(Reply::Nil), |entry| entry_reply(cx, &entry));
        fields.push(("groups", Reply::count(state.groups().len())));
        fields.push(("first-entry", entry(first)?));
        fields.push(("last-entry", entry(stream.end(cx, true)?)?));
    }
    Ok(Reply::fields(fields))
}

fn full_group(
    cx: &Context<'_>,
    state: &State,
    group: &[u8],
    position: Fields,
    count: usize,
) -> Answer {
    // A consumer's own list does not repeat its name.
    let pending = |consumer: Option<&[u8]>| -> Result<Fields, Stop> {
        let (ids, has_names) = (state.all_pending(group, consumer), consumer.is_none());
        let total = Reply::count(ids.len());
        let listed = cx.each(ids.take(count), |id| {
            let delivery = state.delivery(group, id).ok_or(Refusal::BUG)?;
            let name = has_names.then(|| cx.item(&delivery.consumer)).transpose()?;
            let numbers = [delivery.at_ms, delivery.count as i64].map(Reply::Integer);
            Ok(Reply::Array([id_reply(cx, id)?].into_iter().chain(name).chain(numbers).collect()))
        })?;
        Ok(vec![("pel-count", total), ("pending", Reply::Array(listed))])
    };
    let consumers = cx.each(state.consumers(group), |(name, consumer)| {
        let times = [
            ("name", cx.item(name)?),
            ("seen-time", Reply::Integer(consumer.seen_ms)),
            ("active-time", Reply::Integer(consumer.active_ms.unwrap_or(-1))),
        ];
        Ok(Reply::fields(times.into_iter().chain(pending(Some(name))?)))
    })?;
    let fields = [("name", cx.item(group)?)].into_iter().chain(position).chain(pending(None)?);
    Ok(Reply::fields(fields.chain([("consumers", Reply::Array(consumers))])))
}
