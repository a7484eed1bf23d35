//! The commands on ranges of a sorted set. Every range is converted to two ranks, in logarithmic
//! time.

use std::ops::Range;

use asofkv_store::Collection;
use asofkv_store::Kind::SortedSet;

use super::listing;
use crate::eval::{Answer, Context, Stop};
use crate::redis::handlers::members::ranks;
use crate::redis::handlers::sets::store;
use crate::{Args, Refusal, Reply, Score, parse_integer};

#[derive(Clone, Copy, PartialEq, Eq)]
enum By {
    Rank,
    Score,
    Name,
}

/// One end of a range. It lies just before or just after a value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Edge<T> {
    Start,
    At { value: T, is_after: bool },
    End,
}

impl<T: Ord> Edge<T> {
    fn is_beyond(&self, value: T) -> bool {
        Self::At { value, is_after: false } < *self
    }
}

enum Span<'a> {
    Ranks([i64; 2]),
    Scores([Edge<Score>; 2]),
    Names([Edge<&'a [u8]>; 2]),
}

impl<'a> Span<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self, Refusal> {
        let score = |text: &[u8], is_max: bool| {
            let value = Score::parse_leniently(text.strip_prefix(b"(").unwrap_or(text));
            let value = value.ok_or(Refusal::fixed("ERR min or max is not a float"))?;
            Ok(Edge::At { value, is_after: is_max != text.starts_with(b"(") })
        };
        let name = |text: &'a [u8], is_max: bool| match text {
            b"-" => Ok(Edge::Start),
            b"+" => Ok(Edge::End),
            [b'[', value @ ..] => Ok(Edge::At { value, is_after: is_max }),
            [b'(', value @ ..] => Ok(Edge::At { value, is_after: !is_max }),
            _ => Err(Refusal::fixed("ERR min or max not valid string range item")),
        };
        let index = |text| parse_integer(text).ok_or(Refusal::NOT_AN_INTEGER);
        Ok(match by {
            By::Rank => Self::Ranks([index(min)?, index(max)?]),
            By::Score => Self::Scores([score(min, false)?, score(max, true)?]),
            By::Name => Self::Names([name(min, false)?, name(max, true)?]),
        })
    }

    /// If `is_reversed` is set, the indexes of the span count from the highest member. The returned
    /// ranks always count from the lowest.
    fn ranks(&self, set: &Collection, is_reversed: bool) -> Range<usize> {
        let [start, end] = match *self {
            Self::Ranks([start, stop]) => {
                let Range { start, end } = ranks(start, stop, set.len());
                if is_reversed { [set.len() - end, set.len() - start] } else { [start, end] }
            }
            Self::Scores(edges) => {
                edges.map(|edge| set.partition_point(|member| edge.is_beyond(Score::of(member))))
            }
            Self::Names(edges) => edges
                .map(|edge| set.partition_point(|member| Edge::is_beyond(&edge, member.name()))),
        };
        start..end.max(start)
    }
}

/// The members that `key min max` and its options select.
struct Selection {
    set: Collection,
    ranks: Range<usize>,
    is_reversed: bool,
    with_scores: bool,
}

impl Selection {
    /// `fixed` is for older commands such as `ZREVRANGEBYSCORE`, whose names imply the kind and the
    /// direction of the range.
    fn new(
        cx: &Context<'_>,
        mut args: Args<'_>,
        fixed: Option<(By, bool)>,
        is_stored: bool,
    ) -> Result<Self, Stop> {
        let (name, mut min, mut max) = (args.bytes()?, args.bytes()?, args.bytes()?);
        let ((mut by, mut reversal), mut with_scores, mut limit) = (fixed.unzip(), false, (0, -1));
        while !args.is_empty() {
            match () {
                () if !is_stored && args.keyword("withscores") => with_scores = true,
                () if args.0.len() > 2 && args.keyword("limit") => {
                    limit = (args.integer()?, args.integer()?);
                }
                () if reversal.is_none() && args.keyword("rev") => reversal = Some(true),
                () if by.is_none() && args.keyword("byscore") => by = Some(By::Score),
                () if by.is_none() && args.keyword("bylex") => by = Some(By::Name),
                () => return Err(Refusal::SYNTAX.into()),
            }
        }
        let (by, is_reversed) = (by.unwrap_or(By::Rank), reversal == Some(true));
        match by {
            By::Rank if limit.1 != -1 => Err(Refusal::fixed(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ))?,
            By::Name if with_scores => Err(Refusal::fixed(
                "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
            ))?,
            By::Rank => limit = (0, -1),
            _ if is_reversed => std::mem::swap(&mut min, &mut max),
            _ => {}
        }

        let (span, set) = (Span::parse(by, min, max)?, cx.members(name, SortedSet)?);
        let all = span.ranks(&set, is_reversed);
        // A negative offset skips everything, and a negative count takes everything.
        let skipped = usize::try_from(limit.0).unwrap_or(usize::MAX).min(all.len());
        let taken = usize::try_from(limit.1).unwrap_or(usize::MAX).min(all.len() - skipped);
        let start = if is_reversed { all.end - skipped - taken } else { all.start + skipped };
        Ok(Self { set, ranks: start..start + taken, is_reversed, with_scores })
    }
}

fn range(cx: &Context<'_>, args: Args<'_>, fixed: Option<(By, bool)>) -> Answer {
    let Selection { set, ranks, is_reversed, with_scores } =
        Selection::new(cx, args, fixed, false)?;
    listing(cx, set.range(ranks, is_reversed), with_scores)
}

pub fn zrange(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    range(cx, args, None)
}

pub fn zrevrange(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    range(cx, args, Some((By::Rank, true)))
}

pub fn zrangebyscore(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    range(cx, args, Some((By::Score, false)))
}

pub fn zrevrangebyscore(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    range(cx, args, Some((By::Score, true)))
}

pub fn zrangebylex(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    range(cx, args, Some((By::Name, false)))
}

pub fn zrevrangebylex(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    range(cx, args, Some((By::Name, true)))
}

pub fn zrangestore(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, mut result) = (args.bytes()?, Collection::new(SortedSet));
    let Selection { set, ranks, .. } = Selection::new(cx, args, None, true)?;
    set.range(ranks, false).for_each(|member| _ = result.insert(member.clone()));
    store(cx, name, result)
}

pub fn zcount(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    Ok(Reply::count(Selection::new(cx, args, Some((By::Score, false)), false)?.ranks.len()))
}

pub fn zlexcount(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    Ok(Reply::count(Selection::new(cx, args, Some((By::Name, false)), false)?.ranks.len()))
}

pub fn zremrangebyrank(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    remove(cx, args, By::Rank)
}

pub fn zremrangebyscore(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    remove(cx, args, By::Score)
}

pub fn zremrangebylex(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    remove(cx, args, By::Name)
}

fn remove(cx: &mut Context<'_>, mut args: Args<'_>, by: By) -> Answer {
    let (name, span) = (args.bytes()?, Span::parse(by, args.bytes()?, args.bytes()?)?);
    let mut set = cx.edit(name, SortedSet)?;
    let ranks = span.ranks(&set, false);
    cx.before_visiting(ranks.len())?;
    let removed = set.remove_range(ranks, false).len();
    cx.save(name, set).map(|()| Reply::count(removed))
}
