//! The commands on streams. Consumer groups are not supported.

mod trim;

use std::time::Duration;

use asofkv_store::Kind::Stream;
use asofkv_store::{Member, Timestamp};
use bytes::Bytes;

use self::trim::Trim;
use super::members;
use crate::eval::{Answer, Context, Edit, Stop};
use crate::redis::blocking::timeout_of_millis;
use crate::value::stream_entry::{self, Id};
use crate::{Args, Refusal, Reply, parse_integer};

/// The id that `XADD` is asked to use.
#[derive(Clone, Copy, PartialEq)]
enum Wanted {
    Any,
    /// The first free id in this id's millisecond.
    Within(Id),
    Exactly(Id),
}

impl Wanted {
    fn parse(text: &[u8]) -> Result<Self, Refusal> {
        match text.strip_suffix(b"-*") {
            _ if text == b"*" => Ok(Self::Any),
            Some(millis) if !millis.contains(&b'-') => Id::parse(millis, 0).map(Self::Within),
            _ => Id::parse(text, 0).map(Self::Exactly),
        }
    }

    fn after(self, last: Id, now: Timestamp) -> Result<Id, Refusal> {
        let next = last.0.checked_add(1).map(Id).ok_or(Refusal::fixed(
            "ERR The stream has exhausted the last possible ID, unable to add more items",
        ))?;
        match self {
            Self::Any => Ok(next.max(Id::new([now.unix_ms() as u64, 0]))),
            Self::Within(first) if first.parts()[0] == next.parts()[0] => Ok(next),
            Self::Within(id) | Self::Exactly(id) if id >= next => Ok(id),
            _ => Err(Refusal::fixed(
                "ERR The ID specified in XADD is equal or smaller than the target stream top item",
            )),
        }
    }
}

pub fn xadd(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, mut trim, mut may_create) = (args.bytes()?, Trim::default(), true);
    loop {
        if args.keyword("nomkstream") {
            may_create = false;
        } else if !trim.parse_one(&mut args)? {
            break;
        }
    }
    let wanted = args.bytes().ok().map(|id| Wanted::parse(id)).transpose()?;
    trim.check(false)?;
    let Some(wanted) = wanted.filter(|_| !args.is_empty() && args.0.len().is_multiple_of(2)) else {
        return Err(Refusal::wrong_arity("xadd").into());
    };
    if wanted == Wanted::Exactly(Id(0)) {
        return Err(Refusal::fixed("ERR The ID specified in XADD must be greater than 0-0").into());
    }
    let mut stream = cx.edit(name, Stream)?;
    if stream.is_new() && !may_create {
        return Ok(Reply::Nil);
    }
    let id = wanted.after(Id::last_of(&stream), cx.now()?)?;
    stream.put(id.entry(args.0));
    stream.set_counters(id.parts());
    trim.apply(cx, &mut stream)?;
    cx.save(name, stream).map(|()| Reply::bulk(id.to_string()))
}

/// Runs `change` if the stream exists, and replies with the number of removed entries.
fn remove_some(
    cx: &mut Context<'_>,
    name: &[u8],
    change: impl Fn(&Context<'_>, &mut Edit) -> Result<usize, Stop>,
) -> Answer {
    let mut stream = cx.edit(name, Stream)?;
    if stream.is_new() {
        return Ok(Reply::count(0));
    }
    let removed = change(cx, &mut stream)?;
    cx.save(name, stream).map(|()| Reply::count(removed))
}

pub fn xtrim(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, mut trim) = (args.bytes()?, Trim::default());
    while trim.parse_one(&mut args)? {}
    args.end().and(trim.check(true))?;
    remove_some(cx, name, |cx, stream| trim.apply(cx, stream))
}

pub fn xdel(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    remove_some(cx, args.bytes()?, |_, stream| {
        args.0
            .iter()
            .map(|id| Ok(usize::from(stream.remove(&Id::parse(id, 0)?.name()).is_some())))
            .sum()
    })
}

pub fn xsetid(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, id) = (args.bytes()?, Id::parse(args.bytes()?, 0)?);
    // These options matter only to consumer groups, so they are ignored.
    while args.0.len() > 1 && args.choice(&[("entriesadded", ()), ("maxdeletedid", ())]).is_some() {
        args.bytes()?;
    }
    args.end()?;
    let mut stream = cx.edit(name, Stream)?;
    if stream.is_new() {
        return Err(Refusal::NO_SUCH_KEY.into());
    } else if id.rank_after(&stream) < stream.len() {
        let message = "ERR The ID specified in XSETID is smaller than the target stream top item";
        return Err(Refusal::fixed(message).into());
    }
    stream.set_counters(id.parts());
    cx.save(name, stream).map(|()| Reply::OK)
}

pub fn xlen(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::size(cx, args, Stream)
}

fn listing<'a>(cx: &Context<'_>, entries: impl Iterator<Item = &'a Member>) -> Answer {
    const ID_BYTES: usize = 48;
    let entry = |entry: &Member| {
        cx.charge_reply(ID_BYTES, "use a COUNT")?;
        let fields = stream_entry::words(entry.value())
            .map(|word| cx.item(word))
            .collect::<Result<_, _>>()?;
        Ok(Reply::Array(vec![Reply::bulk(Id::of(entry.name()).to_string()), Reply::Array(fields)]))
    };
    cx.each(entries, entry).map(Reply::Array)
}

pub fn xrange(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    range(cx, args, false)
}

pub fn xrevrange(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    range(cx, args, true)
}

fn range(cx: &Context<'_>, mut args: Args<'_>, is_reversed: bool) -> Answer {
    let (name, one, other) = (args.bytes()?, args.bytes()?, args.bytes()?);
    let (first, last) = if is_reversed { (other, one) } else { (one, other) };
    let (first, last, mut count) =
        (Id::parse_end(first, false)?, Id::parse_end(last, true)?, usize::MAX);
    while args.0.len() > 1 && args.keyword("count") {
        count = args.integer()?.max(0) as usize;
    }
    args.end()?;
    if count == 0 && cx.get_of_kind(name, Stream)?.is_some() {
        return Ok(Reply::NilArray);
    }
    let stream = cx.members(name, Stream)?;
    listing(
        cx,
        stream.range(first.rank_in(&stream)..last.rank_after(&stream), is_reversed).take(count),
    )
}

pub struct XRead<'a> {
    count: usize,
    pub block: Option<Duration>,
    names: &'a [Bytes],
    ids: &'a [Bytes],
}

impl<'a> XRead<'a> {
    pub fn parse(mut args: Args<'a>) -> Result<Self, Refusal> {
        let (mut count, mut block) = (usize::MAX, None);
        loop {
            match () {
                () if args.0.len() < 2 => return Err(Refusal::SYNTAX),
                () if args.keyword("streams") => break,
                () if args.keyword("count") => {
                    count = usize::try_from(args.integer()?)
                        .ok()
                        .filter(|&n| n > 0)
                        .unwrap_or(usize::MAX);
                }
                () if args.keyword("block") => {
                    let unfit = Refusal::fixed("ERR timeout is not an integer or out of range");
                    block = Some(timeout_of_millis(parse_integer(args.bytes()?).ok_or(unfit)?)?);
                }
                () => return Err(Refusal::SYNTAX),
            }
        }
        if !args.0.len().is_multiple_of(2) {
            return Err(Refusal::fixed(
                "ERR Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.",
            ));
        }
        let (names, ids) = args.0.split_at(args.0.len() / 2);
        Ok(Self { count, block, names, ids })
    }
}

pub fn xread(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let XRead { count, block, names, ids } = XRead::parse(args)?;
    let starts = cx.each(names.iter().zip(ids), |(name, id)| -> Result<_, Stop> {
        let stream = cx.members(name, Stream)?;
        let after = match &id[..] {
            b"$" => Id::last_of(&stream),
            b">" => Err(Refusal::fixed(
                "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> \
                 <consumer> option.",
            ))?,
            id => Id::parse(id, 0)?,
        };
        Ok((name, stream, after))
    })?;
    let mut found = Vec::new();
    for (name, stream, after) in &starts {
        let entries = stream.range(after.rank_after(stream)..stream.len(), false).take(count);
        if entries.len() > 0 {
            found.push((cx.item(name)?, listing(cx, entries)?));
        }
    }
    if !found.is_empty() || block.is_none() {
        return Ok(if found.is_empty() { Reply::NilArray } else { Reply::Table(found) });
    }
    // The retry uses explicit ids, because `$` would then mean a later entry.
    let options = args.0[..args.0.len() - ids.len()].iter().cloned();
    let ids = starts.iter().map(|(_, _, after)| after.to_string().into());
    Ok(Reply::NotYet(["xread".into()].into_iter().chain(options).chain(ids).collect()))
}
