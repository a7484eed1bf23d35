//! The code that the commands on hashes, lists, sets and sorted sets share.

use std::ops::Range;

use asofkv_store::{Collection, Kind, Member, ScanPosition};
use bytes::Bytes;
use rand::Rng;

use super::scans::{ScanOptions, parse_cursor};
use crate::eval::{Answer, Context, Stop};
use crate::{Args, Refusal, Reply, Score, glob_matches, limits, parse_integer};

/// Up to this size, Redis keeps a collection in a predictable order and scans it in one step.
/// Programs rely on that, so AsofKV does the same.
const SMALL_MEMBERS: usize = 512;

pub const NOT_POSITIVE: &str = "ERR value is out of range, must be positive";

/// All the members, in Redis's order. A small hash is in insertion order, and a small set of
/// integers is sorted.
pub fn listed(members: &Collection) -> impl Iterator<Item = &Member> {
    let is_small = members.len() <= SMALL_MEMBERS;
    let mut small: Vec<_> = members.iter().take(if is_small { SMALL_MEMBERS } else { 0 }).collect();
    match members.kind() {
        Kind::Hash => small.sort_unstable_by_key(|member| member.place()),
        Kind::Set => {
            small.sort_by_cached_key(|member| (parse_integer(member.name()), member.name()))
        }
        _ => {}
    }
    members.range(small.len()..members.len(), false).chain(small)
}

/// Converts inclusive indexes to a range of ranks. A negative index counts from the end.
pub fn ranks(start: i64, stop: i64, len: usize) -> Range<usize> {
    let from_start = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = from_start(stop).saturating_add(1).clamp(0, len as i64);
    from_start(start).clamp(0, end) as usize..end as usize
}

pub fn size(cx: &Context<'_>, mut args: Args<'_>, kind: Kind) -> Answer {
    cx.size(args.bytes()?, kind).map(Reply::count)
}

/// Replies for each named member, whether or not it exists.
pub fn look_up(
    cx: &Context<'_>,
    mut args: Args<'_>,
    kind: Kind,
    reply: impl Fn(Option<Member>) -> Answer,
) -> Answer {
    let name = args.bytes()?;
    cx.each(args.0, |member| reply(cx.member(name, kind, member)?)).map(Reply::Array)
}

pub fn remove(cx: &mut Context<'_>, mut args: Args<'_>, kind: Kind) -> Answer {
    let name = args.bytes()?;
    let mut edit = cx.edit(name, kind)?;
    let removed = args.0.iter().filter_map(|member| edit.remove(member)).count();
    cx.save(name, edit).map(|()| Reply::count(removed))
}

/// Picks `count` different members at random. If `count` is negative, members may repeat.
pub fn sample<'a>(
    cx: &Context<'_>,
    members: &'a Collection,
    count: i64,
) -> Result<Vec<&'a Member>, Stop> {
    let (len, wanted, random) = (members.len(), count.unsigned_abs() as usize, &mut rand::rng());
    if len == 0 || (count >= 0 && wanted >= len) {
        return cx.each(listed(members), Ok);
    } else if wanted > limits::REQUEST_ARGUMENTS && count < 0 {
        return Err(Refusal::fixed("ERR a sample is limited to a million members").into());
    }
    cx.before_visiting(wanted)?;
    let ranks = match count {
        0.. => rand::seq::index::sample(random, len, wanted).into_vec(),
        _ => (0..wanted).map(|_| random.random_range(0..len)).collect(),
    };
    Ok(ranks.into_iter().filter_map(|rank| members.at(rank)).collect())
}

/// Handles `HRANDFIELD` and similar commands. The arguments are `key [count [with]]`, where the
/// keyword `with` also asks for each member's value.
pub fn random(
    cx: &Context<'_>,
    mut args: Args<'_>,
    kind: Kind,
    with: &str,
    value: impl Fn(&Member) -> Answer,
) -> Answer {
    let name = args.bytes()?;
    if args.is_empty() {
        let members = cx.members(name, kind)?;
        return sample(cx, &members, 1)?.first().map_or(Ok(Reply::Nil), |one| cx.item(one.name()));
    }
    let (count, with_values) = (args.negatable_integer()?, args.keyword(with));
    args.end()?;
    if with_values && count.unsigned_abs() > i64::MAX as u64 / 2 {
        return Err(Refusal::fixed("ERR value is out of range").into());
    }
    let members = cx.members(name, kind)?;
    let chosen = sample(cx, &members, count)?;
    if with_values {
        cx.each(chosen, |member| Ok((cx.item(member.name())?, value(member)?))).map(Reply::Pairs)
    } else {
        cx.each(chosen, |member| cx.item(member.name())).map(Reply::Array)
    }
}

pub fn scan(cx: &Context<'_>, mut args: Args<'_>, kind: Kind) -> Answer {
    let (name, from) = (args.bytes()?, parse_cursor(args.bytes()?)?);
    let members = cx.members(name, kind)?;
    let ScanOptions { pattern, count, has_values, .. } =
        ScanOptions::parse(if members.is_empty() { Args(&[]) } else { args }, Some(kind))?;
    let whole = if kind == Kind::SortedSet { SMALL_MEMBERS / 4 } else { SMALL_MEMBERS };
    // If a collection shrinks to this size during a scan, some members are returned twice. Redis
    // allows that.
    let (page, next): (Vec<_>, _) = if members.len() <= whole {
        (listed(&members).collect(), None)
    } else {
        let (page, next) = members.scan(from, count);
        (cx.each(page, Ok)?, next)
    };
    cx.before_matching(pattern, page.iter().map(|member| member.name().len()).sum())?;

    let mut items = Vec::new();
    for member in page.into_iter().filter(|member| glob_matches(pattern, member.name())) {
        items.push(cx.item(member.name())?);
        match kind {
            Kind::Hash if has_values => items.push(cx.item(member.value())?),
            Kind::SortedSet => items.push(cx.item(Score::of(member).to_string().as_bytes())?),
            _ => {}
        }
    }
    let ScanPosition(cursor) = next.unwrap_or_default();
    Ok(Reply::Array(vec![Reply::bulk(cursor.to_string()), Reply::Array(items)]))
}

/// The arguments of `LMPOP` and `ZMPOP`.
pub struct MultiPop<'a> {
    pub names: &'a [Bytes],
    pub from_the_top: bool,
    pub count: usize,
}

impl<'a> MultiPop<'a> {
    pub fn parse(mut args: Args<'a>, [bottom, top]: [&str; 2]) -> Result<Self, Refusal> {
        let keys = args.at_least(1, "ERR numkeys should be greater than 0")?;
        let names = args.0.split_off(..keys).ok_or(Refusal::SYNTAX)?;
        let from_the_top = args.choice(&[(bottom, false), (top, true)]).ok_or(Refusal::SYNTAX)?;
        let count = match args.0.len() > 1 && args.keyword("count") {
            true => args.at_least(1, "ERR count should be greater than 0")?,
            false => 1,
        };
        args.end().map(|()| Self { names, from_the_top, count })
    }

    /// Pops from the first key that has members.
    pub fn run(
        self,
        cx: &mut Context<'_>,
        kind: Kind,
        reply: impl Fn(&Context<'_>, &[Member]) -> Result<Vec<Reply>, Stop>,
    ) -> Answer {
        for name in self.names {
            let mut edit = cx.edit(name, kind)?;
            if !edit.is_empty() {
                cx.before_visiting(self.count.min(edit.len()))?;
                let mut items = reply(cx, &edit.pop(self.count, self.from_the_top))?;
                items.insert(0, cx.item(name)?);
                return cx.save(name, edit).map(|()| Reply::Array(items));
            }
        }
        Ok(Reply::NilArray)
    }

    /// Parses `key ... timeout`, the arguments of `BLPOP` and similar commands.
    pub fn of_one(args: Args<'a>, from_the_top: bool) -> Result<Self, Refusal> {
        let (timeout, names) = args.0.split_last().ok_or(Refusal::SYNTAX)?;
        crate::redis::blocking::parse_timeout(timeout).map(|_| Self {
            names,
            from_the_top,
            count: 1,
        })
    }

    /// Parses a timeout, followed by the arguments that [`MultiPop::parse`] takes.
    pub fn parse_blocking(mut args: Args<'a>, ends: [&str; 2]) -> Result<Self, Refusal> {
        let (timeout, pop) = (args.bytes()?, Self::parse(args, ends)?);
        crate::redis::blocking::parse_timeout(timeout).map(|_| pop)
    }
}
