//! The commands on hashes. Each field is a member of the collection.

use asofkv_store::Kind::Hash;
use asofkv_store::Member;

use super::counters::{add_floats, add_integers};
use super::members::{self, listed};
use crate::eval::{Answer, Context, Stop};
use crate::value::LongDouble;
use crate::{Args, Refusal, Reply, limits, parse_integer};

pub fn hset(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    put_pairs(cx, args, "hset").map(Reply::count)
}

pub fn hmset(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    put_pairs(cx, args, "hmset").map(|_| Reply::OK)
}

/// Returns how many fields are new.
fn put_pairs(cx: &mut Context<'_>, mut args: Args<'_>, command: &str) -> Result<usize, Stop> {
    let name = args.bytes()?;
    let (pairs, []) = args.0.as_chunks() else { return Err(Refusal::wrong_arity(command).into()) };
    pairs.iter().try_for_each(|[_, value]| limits::check_value(value.len()))?;
    let mut hash = cx.edit(name, Hash)?;
    let added = pairs.iter().filter(|[field, value]| hash.put_field(field, value, None)).count();
    cx.save(name, hash).map(|()| added)
}

pub fn hsetnx(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    match field(cx, args)? {
        Some(_) => Ok(Reply::flag(false)),
        None => hset(cx, args),
    }
}

pub fn hdel(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::remove(cx, args, Hash)
}

pub fn hincrby(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, field, increment) = (args.bytes()?, args.bytes()?, args.integer()?);
    let mut hash = cx.edit(name, Hash)?;
    let old = hash.get(field).map_or(Some(0), |old| parse_integer(old.value()));
    let sum =
        add_integers(old.ok_or(Refusal::fixed("ERR hash value is not an integer"))?, increment)?;
    let deadline = hash.get(field).and_then(Member::deadline);
    hash.put_field(field, itoa::Buffer::new().format(sum).as_bytes(), deadline);
    hash.mark_as_increment();
    cx.save(name, hash).map(|()| Reply::Integer(sum))
}

pub fn hincrbyfloat(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, field) = (args.bytes()?, args.bytes()?);
    let increment = LongDouble::parse(args.bytes()?).ok_or(Refusal::NOT_A_FLOAT)?;
    if !increment.is_finite() {
        return Err(Refusal::fixed("ERR value is NaN or Infinity").into());
    }
    let mut hash = cx.edit(name, Hash)?;
    let old = hash.get(field).map_or(Some(LongDouble::ZERO), |old| LongDouble::parse(old.value()));
    let sum = add_floats(old.ok_or(Refusal::fixed("ERR hash value is not a float"))?, increment)?;
    let reply = cx.bulk(sum.as_bytes())?;
    let deadline = hash.get(field).and_then(Member::deadline);
    hash.put_field(field, sum.as_bytes(), deadline);
    hash.mark_as_increment();
    cx.save(name, hash).map(|()| reply)
}

fn field(cx: &Context<'_>, mut args: Args<'_>) -> Result<Option<Member>, Stop> {
    cx.member(args.bytes()?, Hash, args.bytes()?)
}

pub(super) fn value_of(cx: &Context<'_>, field: Option<Member>) -> Answer {
    field.map_or(Ok(Reply::Nil), |field| cx.bulk(field.value()))
}

pub fn hget(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    value_of(cx, field(cx, args)?)
}

pub fn hmget(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::look_up(cx, args, Hash, |field| value_of(cx, field))
}

pub fn hexists(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    Ok(Reply::flag(field(cx, args)?.is_some()))
}

pub fn hstrlen(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    Ok(Reply::count(field(cx, args)?.map_or(0, |field| field.value().len())))
}

pub fn hlen(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::size(cx, args, Hash)
}

pub fn hkeys(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let hash = cx.members(args.bytes()?, Hash)?;
    cx.each(listed(&hash), |field| cx.item(field.name())).map(Reply::Array)
}

pub fn hvals(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let hash = cx.members(args.bytes()?, Hash)?;
    cx.each(listed(&hash), |field| cx.item(field.value())).map(Reply::Array)
}

pub fn hgetall(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let hash = cx.members(args.bytes()?, Hash)?;
    let pair = |field: &Member| Ok((cx.item(field.name())?, cx.item(field.value())?));
    cx.each(listed(&hash), pair).map(Reply::Map)
}

pub fn hrandfield(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::random(cx, args, Hash, "withvalues", |field| cx.item(field.value()))
}

pub fn hscan(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    members::scan(cx, args, Hash)
}
