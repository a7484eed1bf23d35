//! The commands on strings that hold numbers, such as `INCR`. They keep the key's deadline.

use asofkv_store::{Deadline, Version};

use crate::eval::{Answer, Change, Context, Manner, Stop};
use crate::value::LongDouble;
use crate::{Args, Refusal, Reply, parse_integer};

pub fn incr(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    add(cx, args.bytes()?, 1).map(Reply::Integer)
}

pub fn decr(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    add(cx, args.bytes()?, -1).map(Reply::Integer)
}

pub fn incrby(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    add(cx, args.bytes()?, args.integer()?).map(Reply::Integer)
}

pub fn decrby(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, decrement) = (args.bytes()?, args.integer()?);
    add(cx, name, decrement.checked_neg().ok_or(Refusal::fixed("ERR decrement would overflow"))?)
        .map(Reply::Integer)
}

/// Returns the new value.
pub fn add(cx: &mut Context<'_>, name: &[u8], increment: i64) -> Result<i64, Stop> {
    let old = cx.string(name)?;
    let number = old.as_ref().and_then(Version::value).map_or(Some(0), parse_integer);
    let sum = add_integers(number.ok_or(Refusal::NOT_AN_INTEGER)?, increment)?;
    let deadline = old.and_then(|old| old.deadline);
    store_sum(cx, name, itoa::Buffer::new().format(sum), deadline)?;
    Ok(sum)
}

pub fn incrbyfloat(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let parse = |text| LongDouble::parse(text).ok_or(Refusal::NOT_A_FLOAT);
    let name = args.bytes()?;
    let old = cx.string(name)?;
    let number = old.as_ref().and_then(Version::value).map_or(Ok(LongDouble::ZERO), parse)?;
    let sum = add_floats(number, parse(args.bytes()?)?)?;
    let (reply, deadline) = (cx.bulk(sum.as_bytes())?, old.and_then(|old| old.deadline));
    store_sum(cx, name, &sum, deadline)?;
    Ok(reply)
}

fn store_sum(
    cx: &mut Context<'_>,
    name: &[u8],
    sum: &str,
    deadline: Option<Deadline>,
) -> Result<(), Stop> {
    cx.change_as(cx.key(name), Change::Value(sum.as_bytes(), deadline), Manner::INCREMENT).map(drop)
}

pub fn add_integers(number: i64, increment: i64) -> Result<i64, Refusal> {
    number.checked_add(increment).ok_or(Refusal::fixed("ERR increment or decrement would overflow"))
}

pub fn add_floats(number: LongDouble, increment: LongDouble) -> Result<String, Refusal> {
    let sum = number.checked_add(increment).map(LongDouble::format);
    sum.ok_or(Refusal::fixed("ERR increment would produce NaN or Infinity"))
}
