//! The commands on strings, such as `GET` and `SET`.

use asofkv_store::{Deadline, Kind, Version};
use bytes::Bytes;

use super::expiry::{Ttl, Unit, set_deadline};
use crate::eval::{Answer, Change, Context, Manner, Stop};
use crate::{Args, Refusal, Reply, limits};

pub fn get(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    value(cx, args.bytes()?)
}

pub fn mget(cx: &mut Context<'_>, names: Args<'_>) -> Answer {
    let values = names.0.iter().map(|name| {
        let string = cx.get(name)?.filter(|version| version.kind() == Some(Kind::String));
        cx.value_of(string.map(|version| cx.value_in(name, version)).transpose()?)
    });
    values.collect::<Result<_, _>>().map(Reply::Array)
}

fn value(cx: &Context<'_>, name: &[u8]) -> Answer {
    cx.value_of(cx.string_value(name)?)
}

fn put(
    cx: &mut Context<'_>,
    name: &[u8],
    value: &[u8],
    deadline: Option<Deadline>,
) -> Result<(), Stop> {
    cx.change(cx.key(name), Change::Value(value, deadline)).map(drop)
}

pub fn set(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, value) = (args.bytes()?, args.bytes()?);
    let (mut must_exist, mut return_old, mut ttl) = (None, false, Ttl::Unspecified);
    let mut must_equal = None;
    while !args.is_empty() {
        if let Some(exist) = args.choice(&[("nx", false), ("xx", true)]) {
            if must_exist.replace(exist) == Some(!exist) || must_equal.is_some() {
                return Err(Refusal::SYNTAX.into());
            }
        } else if (must_exist, must_equal) == (None, None) && args.keyword("ifeq") {
            must_equal = Some(args.bytes()?);
        } else if args.keyword("get") {
            return_old = true;
        } else {
            ttl = ttl.parse(&mut args, "keepttl")?;
        }
    }
    let manner = if matches!(ttl, Ttl::Keyword) { Manner::REPLACE_VALUE } else { Manner::REPLACE };
    let deadline = match ttl {
        Ttl::Unspecified => None,
        Ttl::Keyword => cx.get(name)?.and_then(|old| old.deadline),
        Ttl::Amount(unit, amount) => Some(unit.deadline(cx, amount, "set")?),
    };
    let allowed = match (must_exist, must_equal) {
        (Some(exist), _) => cx.get(name)?.is_some() == exist,
        (_, Some(expected)) => equals(cx, name, expected)?,
        (None, None) => true,
    };

    let old_value = return_old.then(|| self::value(cx, name)).transpose()?;
    if allowed {
        cx.change_as(cx.key(name), Change::Value(value, deadline), manner)?;
    }
    Ok(old_value.unwrap_or(if allowed { Reply::OK } else { Reply::Nil }))
}

/// Whether a `SET` has the option `IFEQ`.
pub fn is_conditional_on_value(args: Args<'_>) -> bool {
    args.0.iter().skip(2).any(|word| word.eq_ignore_ascii_case(b"ifeq"))
}

fn equals(cx: &Context<'_>, name: &[u8], expected: &[u8]) -> Result<bool, Stop> {
    let value = cx.string_value(name)?;
    Ok(value.is_some_and(|it| it.len() == expected.len() && it.read_all() == expected))
}

pub fn delifeq(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let name = args.bytes()?;
    Ok(Reply::flag(equals(cx, name, args.bytes()?)? && super::keys::delete(cx, name)?))
}

pub fn setex(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    set_with_ttl(cx, args, Unit::Seconds, "setex")
}

pub fn psetex(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    set_with_ttl(cx, args, Unit::Millis, "psetex")
}

fn set_with_ttl(cx: &mut Context<'_>, mut args: Args<'_>, unit: Unit, command: &str) -> Answer {
    let (name, deadline) = (args.bytes()?, unit.deadline(cx, args.bytes()?, command)?);
    put(cx, name, args.bytes()?, Some(deadline)).map(|()| Reply::OK)
}

pub fn setnx(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    msetnx(cx, args)
}

pub fn mset(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    put_pairs(cx, pairs(args, "mset")?).map(|()| Reply::OK)
}

pub fn msetnx(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let pairs = pairs(args, "msetnx")?;
    for [name, _] in pairs {
        if cx.get(name)?.is_some() {
            return Ok(Reply::flag(false));
        }
    }
    put_pairs(cx, pairs).map(|()| Reply::flag(true))
}

fn pairs<'a>(args: Args<'a>, command: &str) -> Result<&'a [[Bytes; 2]], Refusal> {
    let (pairs, []) = args.0.as_chunks() else { return Err(Refusal::wrong_arity(command)) };
    pairs.iter().try_for_each(|[_, value]| limits::check_value(value.len()))?;
    Ok(pairs)
}

fn put_pairs(cx: &mut Context<'_>, pairs: &[[Bytes; 2]]) -> Result<(), Stop> {
    pairs.iter().try_for_each(|[name, value]| put(cx, name, value, None))
}

pub fn getset(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let name = args.bytes()?;
    let old = value(cx, name)?;
    put(cx, name, args.bytes()?, None).map(|()| old)
}

pub fn getdel(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let name = args.bytes()?;
    let old = value(cx, name)?;
    if old != Reply::Nil {
        cx.change(cx.key(name), Change::Delete)?;
    }
    Ok(old)
}

pub fn getex(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, mut ttl) = (args.bytes()?, Ttl::Unspecified);
    while !args.is_empty() {
        ttl = ttl.parse(&mut args, "persist")?;
    }
    let is_large = len_of(cx, name)?.is_some_and(|len| cx.is_worth_chunking(len));
    let value = if is_large && cx.may_refer_to_previous_value {
        Reply::PreviousValue
    } else {
        value(cx, name)?
    };
    match ttl {
        _ if value == Reply::Nil => {}
        Ttl::Unspecified => {}
        Ttl::Keyword => set_deadline(cx, name, None)?,
        Ttl::Amount(unit, amount) => {
            let deadline = unit.deadline(cx, amount, "getex")?;
            set_deadline(cx, name, Some(deadline.unix_ms()))?;
        }
    }
    Ok(value)
}

/// The value of a string. A missing key counts as empty.
pub fn bytes_of<'a>(version: &'a Option<Version<'_>>) -> &'a [u8] {
    version.as_ref().and_then(Version::value).unwrap_or_default()
}

pub fn strlen(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    Ok(Reply::count(len_of(cx, args.bytes()?)?.unwrap_or(0)))
}

fn len_of(cx: &Context<'_>, name: &[u8]) -> Result<Option<usize>, Stop> {
    Ok(cx.get_of_kind(name, Kind::String)?.and_then(|version| version.string_len()))
}

pub fn getrange(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, start, end) = (args.bytes()?, args.integer()?, args.integer()?);
    let backwards = start < 0 && end < start;
    let Some(value) = cx.string_value(name)?.filter(|_| !backwards) else { return cx.bulk(b"") };
    let index = |at: i64| if at < 0 { (at + value.len() as i64).max(0) } else { at } as usize;
    cx.bulk(&value.read(index(start)..index(end) + 1))
}

pub fn append(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, suffix) = (args.bytes()?, args.bytes()?);
    match len_of(cx, name)? {
        Some(len) => overwrite(cx, name, len, suffix),
        None => {
            cx.change_as(cx.key(name), Change::Value(suffix, None), Manner::EDIT)?;
            Ok(Reply::count(suffix.len()))
        }
    }
}

pub fn setrange(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, offset) = (args.bytes()?, usize::try_from(args.integer()?));
    let offset = offset.map_err(|_| Refusal::fixed("ERR offset is out of range"))?;
    overwrite(cx, name, offset, args.bytes()?)
}

/// Overwrites part of a value, and keeps the deadline. A value that is too short is first padded
/// with zeroes.
fn overwrite(cx: &mut Context<'_>, name: &[u8], offset: usize, patch: &[u8]) -> Answer {
    if patch.is_empty() {
        return Ok(Reply::count(len_of(cx, name)?.unwrap_or(0)));
    }
    let mut value = cx.edit_string(name, offset.saturating_add(patch.len()))?;
    value.write(offset, patch);
    let len = Reply::count(value.len());
    cx.save_string(name, value).map(|()| len)
}
