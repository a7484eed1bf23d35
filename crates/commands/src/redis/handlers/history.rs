//! The commands that read or restore the past, such as `ASOF`, `HISTORY` and `REVERT`. They parse
//! their arguments and call into [`crate::history`].

use bytes::Bytes;

use super::scripts;
use crate::eval::{Answer, Context};
use crate::history::changes::Changes;
use crate::history::compare_and_swap::{Expected, compare_and_swap};
use crate::history::erase::erase_keys;
use crate::history::revert::revert_key;
use crate::history::versions::{self, Limit};
use crate::pages::{Event, VersionPage};
use crate::redis::command::spec_for_the_past;
use crate::{Args, Refusal, Reply, limits};

pub fn asof(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let time = cx.resolve_text(args.bytes()?)?;
    let spec = spec_for_the_past(args.0)?;
    if spec.name == "evalsha_ro" {
        // The script may have been loaded since.
        let source = Bytes::copy_from_slice(scripts::source_of(cx, &args.0[1])?.value());
        let args = [&[source], &args.0[2..]].concat();
        return cx.in_the_past(time, |past| scripts::eval_ro(past, Args(&args)));
    }
    let handler = spec.handler.ok_or(Refusal::SYNTAX)?;
    cx.in_the_past(time, |past| {
        handler(past, Args(&args.0[1 + usize::from(spec.is_subcommand())..]))
    })
}

pub fn history(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, mut limit, mut before) = (args.bytes()?, usize::MAX, None);
    while !args.is_empty() {
        match () {
            () if args.keyword("limit") => limit = parse_limit(&mut args)?,
            () if args.keyword("before") => before = Some(cx.resolve_text(args.bytes()?)?),
            () => return Err(Refusal::SYNTAX.into()),
        }
    }
    versions::newest_first(cx, name, before, Limit::Count(limit)).map(listing)
}

pub fn diff(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, span) = (args.bytes()?, cx.resolve_span(&args.time()?, &args.time()?)?);
    let limit = if args.keyword("limit") { parse_limit(&mut args)? } else { usize::MAX };
    args.end()?;
    versions::between(cx, name, span, Limit::Count(limit)).map(listing)
}

fn listing(page: VersionPage) -> Reply {
    Reply::Array(page.versions.into_iter().map(Box::new).map(Reply::Version).collect())
}

fn parse_limit(args: &mut Args<'_>) -> Result<usize, Refusal> {
    usize::try_from(args.integer()?).map_err(|_| Refusal::fixed("ERR LIMIT can't be negative"))
}

pub fn versions(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    Ok(Reply::Integer(cx.view()?.count_versions(cx.key(args.bytes()?))? as i64))
}

pub fn changes(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let mut changes = Changes {
        after: args.time()?,
        through: args.time()?,
        prefix: Bytes::new(),
        is_exact: false,
        writer: None,
        user: None,
        limit: usize::MAX,
        cursor: None,
    };
    while !args.is_empty() {
        match () {
            () if args.keyword("prefix") => changes.prefix = args.bytes()?.clone(),
            () if args.keyword("writer") => changes.writer = Some(args.bytes()?.clone()),
            () if args.keyword("user") => changes.user = Some(args.bytes()?.clone()),
            () if args.keyword("limit") => changes.limit = parse_limit(&mut args)?,
            () if args.keyword("cursor") => changes.cursor = Some(args.bytes()?.clone()),
            () => return Err(Refusal::SYNTAX.into()),
        }
    }
    let page = changes.run(cx, limits::REPLY_BYTES / 4)?;
    let keyed = |Event { key, version, .. }| Reply::Keyed(key, Box::new(version));
    let cursor = Reply::bulk(page.next.unwrap_or_else(|| "0".to_owned()));
    Ok(Reply::Array(vec![cursor, Reply::Array(page.events.into_iter().map(keyed).collect())]))
}

pub fn cas(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, expected) = (args.bytes()?, u64::try_from(args.integer()?));
    let expected = Expected::Number(expected.map_err(|_| Refusal::NOT_AN_INTEGER)?);
    let new = compare_and_swap(cx, name, expected, args.bytes()?)?;
    Ok(new.map_or(Reply::Nil, |number| Reply::Integer(number.0 as i64)))
}

pub fn revert(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let name = args.bytes()?;
    if !args.keyword("at") {
        return Err(Refusal::SYNTAX.into());
    }
    revert_key(cx, name, &args.time()?).map(Reply::flag)
}

pub fn erase(cx: &mut Context<'_>, names: Args<'_>) -> Answer {
    erase_keys(cx, names.0).map(|count| Reply::Integer(count as i64))
}

pub fn now(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    cx.committed_now().map(Reply::timestamp)
}

pub fn time(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    let micros = cx.now()?.0 / 1000;
    let parts = [micros / 1_000_000, micros % 1_000_000];
    Ok(Reply::Array(parts.map(|part| Reply::bulk(part.to_string())).into()))
}
