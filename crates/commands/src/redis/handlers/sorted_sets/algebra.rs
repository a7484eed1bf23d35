//! Unions, intersections and differences of sorted sets. A plain set counts as one with scores of 1.

use ahash::HashMap;
use asofkv_store::{Collection, Kind, Version};
use bytes::Bytes;

use super::listing;
use crate::eval::{Answer, Context, Stop};
use crate::redis::handlers::sets::{self, Algebra, count_shared, parse_card_limit};
use crate::{Args, Refusal, Score};

type Aggregate = fn(f64, f64) -> f64;

const AGGREGATES: [(&str, Aggregate); 3] =
    [("sum", |one, other| or_zero(one + other)), ("min", f64::min), ("max", f64::max)];

/// Redis uses 0 where the result would be NaN, as for infinity minus infinity or infinity times
/// zero.
fn or_zero(number: f64) -> f64 {
    if number.is_nan() { 0.0 } else { number }
}

/// Parses `numkeys key ...`, and reads those keys.
fn inputs(cx: &Context<'_>, args: &mut Args<'_>, command: &str) -> Result<Vec<Collection>, Stop> {
    let Ok(keys @ 1..) = usize::try_from(args.integer()?) else {
        let message = format!("ERR at least 1 input key is needed for '{command}' command");
        return Err(Refusal::new(message).into());
    };
    cx.each(args.0.split_off(..keys).ok_or(Refusal::SYNTAX)?, |name: &Bytes| {
        let is_plain = cx.get(name)?.as_ref().and_then(Version::kind) == Some(Kind::Set);
        cx.members(name, if is_plain { Kind::Set } else { Kind::SortedSet })
    })
}

/// Returns the result, and whether its scores were asked for.
fn combine(
    cx: &Context<'_>,
    mut args: Args<'_>,
    algebra: Algebra,
    command: &str,
) -> Result<(Collection, bool), Stop> {
    let (sets, is_weighed) = (inputs(cx, &mut args, command)?, algebra != Algebra::Difference);
    let (mut weights, mut aggregate, mut with_scores) =
        (vec![1.0; sets.len()], AGGREGATES[0].1, false);
    while !args.is_empty() {
        if is_weighed && args.0.len() > sets.len() && args.keyword("weights") {
            for weight in &mut weights {
                let not_a_float = |_| Refusal::fixed("ERR weight value is not a float");
                *weight = Score::parse(args.bytes()?).map_err(not_a_float)?.number();
            }
        } else if is_weighed && args.keyword("aggregate") {
            aggregate = args.choice(&AGGREGATES).ok_or(Refusal::SYNTAX)?;
        } else if !command.ends_with("store") && args.keyword("withscores") {
            with_scores = true;
        } else {
            return Err(Refusal::SYNTAX.into());
        }
    }

    // Redis adds scores from the smallest set up, and the order affects the rounding.
    let mut weighed: Vec<_> = sets.iter().zip(weights).collect();
    weighed.sort_by_key(|(set, _)| set.len());
    let members = algebra.members(cx, &sets)?;
    let mut scores = HashMap::<&[u8], f64>::default();
    let mut add = |name, score| {
        _ = scores
            .entry(name)
            .and_modify(|sum| *sum = aggregate(*sum, score))
            .or_insert(or_zero(score))
    };
    match algebra {
        Algebra::Difference => {
            members.for_each(|member| add(member.name(), Score::of(member).number()))
        }
        Algebra::Union => weighed.iter().for_each(|&(set, weight)| {
            set.iter().for_each(|member| {
                add(member.name(), or_zero(Score::of(member).number() * weight))
            });
        }),
        Algebra::Intersection => members.for_each(|shared| {
            let found =
                weighed.iter().filter_map(|&(set, weight)| Some((set.get(shared.name())?, weight)));
            found.for_each(|(member, weight)| {
                add(shared.name(), Score::of(member).number() * weight)
            });
        }),
    }
    let mut result = Collection::new(Kind::SortedSet);
    scores.into_iter().for_each(|(name, score)| _ = result.insert(Score::new(score).member(name)));
    Ok((result, with_scores))
}

fn list(cx: &Context<'_>, args: Args<'_>, algebra: Algebra, command: &str) -> Answer {
    let (result, with_scores) = combine(cx, args, algebra, command)?;
    listing(cx, result.iter(), with_scores)
}

fn store(cx: &mut Context<'_>, mut args: Args<'_>, algebra: Algebra, command: &str) -> Answer {
    let (name, (result, _)) = (args.bytes()?, combine(cx, args, algebra, command)?);
    sets::store(cx, name, result)
}

pub fn zunion(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    list(cx, args, Algebra::Union, "zunion")
}

pub fn zinter(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    list(cx, args, Algebra::Intersection, "zinter")
}

pub fn zdiff(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    list(cx, args, Algebra::Difference, "zdiff")
}

pub fn zunionstore(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    store(cx, args, Algebra::Union, "zunionstore")
}

pub fn zinterstore(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    store(cx, args, Algebra::Intersection, "zinterstore")
}

pub fn zdiffstore(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    store(cx, args, Algebra::Difference, "zdiffstore")
}

pub fn zintercard(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let sets = inputs(cx, &mut args, "zintercard")?;
    count_shared(cx, &sets, parse_card_limit(args)?)
}
