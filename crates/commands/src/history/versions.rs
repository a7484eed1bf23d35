//! Commands about versions and the past.

use std::ops::ControlFlow;

use asofkv_store::{Error, Key, Timestamp, Version, View};
use bytes::Bytes;

use crate::eval::{Answer, Change, Context, Stop};
use crate::redis::command::spec_for_the_past;
use crate::redis::handlers::scripts;
use crate::time::format_time;
use crate::{Args, Refusal, RefusalKind, Reply, limits, parse_integer};

pub fn asof(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let time = cx.resolve(args.bytes()?)?;
    let spec = spec_for_the_past(args.0)?;
    if spec.name == "evalsha_ro" {
        // The script may have been loaded since.
        let source = Bytes::copy_from_slice(scripts::source_of(cx, &args.0[1])?.value());
        let args = [&[source], &args.0[2..]].concat();
        return cx.in_the_past(time, |past| scripts::eval_ro(past, Args(&args)));
    }
    let handler = spec.handler.ok_or(Refusal::SYNTAX)?;
    cx.in_the_past(time, |past| handler(past, Args(&args.0[1..])))
}

pub fn history(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (key, mut limit, mut before) = (cx.key(args.bytes()?), usize::MAX, None);
    while !args.is_empty() {
        match () {
            () if args.keyword("limit") => limit = parse_limit(&mut args)?,
            () if args.keyword("before") => before = Some(cx.resolve(args.bytes()?)?),
            () => return Err(Refusal::SYNTAX.into()),
        }
    }
    let rewound = before.map(|before| cx.view_at(before.previous())).transpose()?;
    let view = rewound.as_ref().map_or_else(|| cx.view(), Ok)?;
    let mut list = Listing::new(cx, view, limit, "page with LIMIT and BEFORE");
    match (view.history(key, |version| list.add(version)), before) {
        // Paging ends with an empty page, though the last version is older than the watermark.
        (Err(Error::Compacted(watermark)), Some(before))
            if is_oldest(cx, key, before, watermark)? => {}
        (walked, _) => walked?,
    }
    list.finish()
}

/// Whether a key's oldest retained version is from `time`, at or before its watermark.
pub fn is_oldest(
    cx: &Context<'_>,
    key: Key<'_>,
    time: Timestamp,
    watermark: Timestamp,
) -> Result<bool, Stop> {
    Ok(cx.view_at(watermark)?.alive(key)?.is_some_and(|oldest| oldest.timestamp == time))
}

pub fn diff(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let key = cx.key(args.bytes()?);
    let (after, through) = parse_span(cx, &mut args)?;
    let limit = if args.keyword("limit") { parse_limit(&mut args)? } else { usize::MAX };
    args.end()?;
    let view = cx.view_at(through)?;
    let mut list = Listing::new(cx, &view, limit, DIFF_ADVICE);
    view.history_after(key, after, |version| list.add(version))?;
    list.finish()
}

/// `retained key after through limit`: like `DIFF`, but it pages from the oldest retained version,
/// which may be older than the watermark. An empty `after` starts there, and an empty `through`
/// is the present.
pub fn retained(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (key, after, through) = (cx.key(args.bytes()?), args.bytes()?, args.bytes()?);
    let rewound = (!through.is_empty()).then(|| cx.view_at(cx.resolve(through)?)).transpose()?;
    let view = rewound.as_ref().map_or_else(|| cx.view(), Ok)?;
    let watermark = view.watermarks().of(key.name).min(view.time());
    let mut list = Listing::new(cx, view, parse_limit(&mut args)?, DIFF_ADVICE);
    let after = if after.is_empty() {
        view.rewind(watermark).alive(key)?.iter().for_each(|oldest| _ = list.add(oldest));
        watermark
    } else {
        let after = cx.resolve(after)?;
        if after < watermark && is_oldest(cx, key, after, watermark)? { watermark } else { after }
    };
    view.history_after(key, after, |version| list.add(version))?;
    list.finish()
}

const DIFF_ADVICE: &str = "page with LIMIT, going on from the last timestamp";

pub fn parse_span(cx: &Context<'_>, args: &mut Args<'_>) -> Result<(Timestamp, Timestamp), Stop> {
    let (after, through) = (cx.resolve(args.bytes()?)?, cx.resolve(args.bytes()?)?);
    if after > through {
        let (after, through) = (format_time(after), format_time(through));
        let message = format!("ERR the first time, {after}, is later than the second, {through}");
        return Err(Refusal::new(message).into());
    }
    Ok((after, through))
}

pub fn parse_limit(args: &mut Args<'_>) -> Result<usize, Refusal> {
    usize::try_from(args.integer()?).map_err(|_| Refusal::fixed("ERR LIMIT can't be negative"))
}

/// Gathers versions into a reply, up to a count and the limit on its size.
struct Listing<'a> {
    cx: &'a Context<'a>,
    view: &'a View<'a>,
    limit: usize,
    advice: &'static str,
    bytes: usize,
    versions: Result<Vec<Reply>, Stop>,
}

impl<'a> Listing<'a> {
    const QUICK_VERSIONS: usize = 256;

    fn new(cx: &'a Context<'a>, view: &'a View<'a>, limit: usize, advice: &'static str) -> Self {
        Self { cx, view, limit, advice, bytes: 0, versions: Ok(Vec::new()) }
    }

    fn add(&mut self, version: &Version<'_>) -> ControlFlow<()> {
        let Ok(versions) = &mut self.versions else { return ControlFlow::Break(()) };
        if self.cx.is_paged && (versions.len() >= self.limit || self.bytes >= limits::PAGE_BYTES) {
            versions.push(Reply::Nil);
            return ControlFlow::Break(());
        }
        self.bytes += version.record().len();
        if versions.len() < self.limit {
            let mut room = self
                .cx
                .charge_reply(version.record().len() + limits::VERSION_FIELD_BYTES, self.advice);
            if versions.len() == Self::QUICK_VERSIONS || self.bytes > limits::PAGE_BYTES {
                room = room.and(self.view.allow_slow_work().map_err(Stop::from));
            }
            if let Err(stop) = room {
                self.versions = Err(stop);
                return ControlFlow::Break(());
            }
            versions.push(Reply::Version(Box::new(version.borrowed().into_owned())));
        }
        let wants_more = versions.len() < self.limit || self.cx.is_paged;
        if wants_more { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    }

    fn finish(self) -> Answer {
        self.versions.map(Reply::Array)
    }
}

pub fn versions(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    Ok(Reply::Integer(cx.view()?.count_versions(cx.key(args.bytes()?))? as i64))
}

pub fn cas(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let name = args.bytes()?;
    let expected = parse_integer(args.bytes()?).and_then(|number| u64::try_from(number).ok());
    let expected = expected.ok_or(Refusal::NOT_AN_INTEGER)?;
    let Some(Version { number, deadline, .. }) = cx.string(name)? else { return Ok(Reply::Nil) };
    if number.0 != expected {
        return Err(Refusal::formatted(
            RefusalKind::Conflict,
            format!("CONFLICT the current version is {}", number.0),
        )
        .into());
    }
    let new = cx.change(cx.key(name), Change::Value(args.bytes()?, deadline))?;
    Ok(Reply::Integer(new.0 as i64))
}

pub fn now(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    let now = cx.now()?;
    cx.require_log_time(now).map(|()| Reply::timestamp(now))
}

/// `instant`: inside `ASOF`, the instant that its time stands for.
pub fn instant(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    Ok(Reply::Integer(cx.now()?.0 as i64))
}

pub fn time(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    let micros = cx.now()?.0 / 1000;
    let parts = [micros / 1_000_000, micros % 1_000_000];
    Ok(Reply::Array(parts.map(|part| Reply::bulk(part.to_string())).into()))
}
