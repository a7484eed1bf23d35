//! The commands on sorted sets. A member's value is its [`Score`].

pub mod algebra;
pub mod ranges;

use asofkv_store::Kind::SortedSet;
use asofkv_store::Member;
use bytes::Bytes;

use super::members::{self, MultiPop, NOT_POSITIVE};
use crate::eval::{Answer, Context, Stop};
use crate::{Args, Refusal, Reply, Score};

const ENDS: [&str; 2] = ["min", "max"];

#[derive(Default)]
struct AddOptions {
    if_absent: bool,
    if_present: bool,
    if_greater: bool,
    if_less: bool,
    counts_changes: bool,
    increments: bool,
}

impl AddOptions {
    fn parse(args: &mut Args<'_>) -> Self {
        let mut options = Self::default();
        loop {
            *match () {
                () if args.keyword("nx") => &mut options.if_absent,
                () if args.keyword("xx") => &mut options.if_present,
                () if args.keyword("gt") => &mut options.if_greater,
                () if args.keyword("lt") => &mut options.if_less,
                () if args.keyword("ch") => &mut options.counts_changes,
                () if args.keyword("incr") => &mut options.increments,
                () => return options,
            } = true;
        }
    }

    fn check(&self, pairs: usize) -> Result<(), Refusal> {
        let conditions = [self.if_absent, self.if_greater, self.if_less];
        Err(Refusal::fixed(if self.if_absent && self.if_present {
            "ERR XX and NX options at the same time are not compatible"
        } else if conditions.into_iter().filter(|&is_set| is_set).count() > 1 {
            "ERR GT, LT, and/or NX options at the same time are not compatible"
        } else if self.increments && pairs > 1 {
            "ERR INCR option supports a single increment-element pair"
        } else {
            return Ok(());
        }))
    }

    /// The member's new score, or `None` if a condition fails.
    fn new_score(&self, old: Option<Score>, given: Score) -> Result<Option<Score>, Refusal> {
        let Some(old) = old else { return Ok(Some(given).filter(|_| !self.if_present)) };
        let number = given.number() + if self.increments { old.number() } else { 0.0 };
        if number.is_nan() && !self.if_absent {
            return Err(Refusal::fixed("ERR resulting score is not a number (NaN)"));
        }
        let new = Score::new(number);
        let is_refused =
            self.if_absent || (self.if_greater && new <= old) || (self.if_less && new >= old);
        Ok(Some(new).filter(|_| !is_refused))
    }
}

pub fn zadd(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    add(cx, args, false)
}

pub fn zincrby(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    add(cx, args, true)
}

fn add(cx: &mut Context<'_>, mut args: Args<'_>, increments: bool) -> Answer {
    let (name, mut options) = (args.bytes()?, AddOptions::parse(&mut args));
    options.increments |= increments;
    let (pairs @ [_, ..], []) = args.0.as_chunks::<2>() else { return Err(Refusal::SYNTAX.into()) };
    options.check(pairs.len())?;
    let scored = pairs.iter().map(|[score, member]| Ok((Score::parse(score)?, member)));
    let scored = scored.collect::<Result<Vec<(Score, &Bytes)>, Refusal>>()?;

    let (mut set, mut counted, mut last) = (cx.edit(name, SortedSet)?, 0, None);
    for (score, member) in scored {
        let old = set.get(member).map(Score::of);
        last = options.new_score(old, score)?;
        if let Some(new) = last.filter(|&new| old != Some(new)) {
            counted += usize::from(set.put(new.member(member)) || options.counts_changes);
            if options.increments {
                set.mark_as_increment();
            }
        }
    }
    cx.save(name, set)?;
    Ok(if options.increments {
        last.map_or(Reply::Nil, Reply::Double)
    } else {
        Reply::count(counted)
    })
}

pub fn zrem(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::remove(cx, args, SortedSet)
}

fn scored(cx: &Context<'_>, member: &Member) -> Result<(Reply, Reply), Stop> {
    const SCORE_BYTES: usize = 24;
    cx.charge_reply(SCORE_BYTES, "ask for a smaller range")?;
    Ok((cx.item(member.name())?, Reply::Double(Score::of(member))))
}

/// Replies with the members' names, and optionally their scores.
fn listing<'a>(
    cx: &Context<'_>,
    members: impl IntoIterator<Item = &'a Member>,
    with_scores: bool,
) -> Answer {
    if with_scores {
        cx.each(members, |member| scored(cx, member)).map(Reply::Pairs)
    } else {
        cx.each(members, |member| cx.item(member.name())).map(Reply::Array)
    }
}

fn flat(cx: &Context<'_>, members: &[Member]) -> Result<Vec<Reply>, Stop> {
    Ok(cx.each(members, |member| scored(cx, member).map(<[Reply; 2]>::from))?.into_flattened())
}

fn nested(cx: &Context<'_>, members: &[Member]) -> Result<Vec<Reply>, Stop> {
    let pair = |member| flat(cx, std::slice::from_ref(member)).map(Reply::Array);
    Ok(vec![Reply::Array(cx.each(members, pair)?)])
}

pub fn zpopmin(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    pop(cx, args, false)
}

pub fn zpopmax(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    pop(cx, args, true)
}

fn pop(cx: &mut Context<'_>, mut args: Args<'_>, from_the_top: bool) -> Answer {
    let name = args.bytes()?;
    let count = match args.0.len() {
        0 => None,
        1 => Some(args.at_least(0, NOT_POSITIVE)?),
        _ => return Err(Refusal::SYNTAX.into()),
    };
    let mut set = cx.edit(name, SortedSet)?;
    cx.before_visiting(count.unwrap_or(1).min(set.len()))?;
    let popped = set.pop(count.unwrap_or(1), from_the_top);
    let reply = if count.is_some() {
        listing(cx, &popped, true)?
    } else {
        Reply::Array(flat(cx, &popped)?)
    };
    cx.save(name, set).map(|()| reply)
}

pub fn bzpopmin(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    MultiPop::of_one(args, false)?.run(cx, SortedSet, flat)
}

pub fn bzpopmax(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    MultiPop::of_one(args, true)?.run(cx, SortedSet, flat)
}

pub fn zmpop(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    MultiPop::parse(args, ENDS)?.run(cx, SortedSet, nested)
}

pub fn bzmpop(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    MultiPop::parse_blocking(args, ENDS)?.run(cx, SortedSet, nested)
}

pub fn zcard(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::size(cx, args, SortedSet)
}

fn score_of(member: Option<&Member>) -> Answer {
    Ok(member.map_or(Reply::Nil, |member| Reply::Double(Score::of(member))))
}

pub fn zscore(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    score_of(cx.member(args.bytes()?, SortedSet, args.bytes()?)?.as_ref())
}

pub fn zmscore(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::look_up(cx, args, SortedSet, |member| score_of(member.as_ref()))
}

pub fn zrank(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    rank(cx, args, false, "zrank")
}

pub fn zrevrank(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    rank(cx, args, true, "zrevrank")
}

fn rank(cx: &Context<'_>, mut args: Args<'_>, is_reversed: bool, command: &str) -> Answer {
    if args.0.len() > 3 {
        return Err(Refusal::wrong_arity(command).into());
    }
    let (name, member, with_score) = (args.bytes()?, args.bytes()?, args.keyword("withscore"));
    args.end()?;
    let set = cx.members(name, SortedSet)?;
    let Some(member) = set.get(member) else {
        return Ok(if with_score { Reply::NilArray } else { Reply::Nil });
    };
    let rank = set.rank(member);
    let rank = Reply::count(if is_reversed { set.len() - 1 - rank } else { rank });
    Ok(if with_score { Reply::Array(vec![rank, Reply::Double(Score::of(member))]) } else { rank })
}

pub fn zrandmember(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::random(cx, args, SortedSet, "withscores", |member| score_of(Some(member)))
}

pub fn zscan(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::scan(cx, args, SortedSet)
}
