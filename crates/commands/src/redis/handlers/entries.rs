//! What gRPC and HTTP need beyond the commands of Redis. RESP clients cannot name these.

use std::cmp::Ordering;

use asofkv_store::{Timestamp, Version};
use bytes::Bytes;

use crate::acl::Scope;
use crate::eval::{Answer, Change, Context, Stop};
use crate::history::versions::parse_limit;
use crate::redis::command::spec_for_the_past;
use crate::time::format_time;
use crate::{Args, Refusal, RefusalKind, Reply, limits, parse_integer};

/// `entry key`: the live version of a string, or nil.
pub fn entry(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let Some(version) = cx.string(args.bytes()?)? else { return Ok(Reply::Nil) };
    cx.charge_reply(version.record().len(), "ask for fewer values at a time")?;
    Ok(Reply::Version(Box::new(version.into_owned())))
}

/// `header key`: the version that this request has made, or else the live one, or nil. It has no
/// value, as a write's reply goes through the log.
pub fn header(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let name = args.bytes()?;
    let version = match cx.write_set.get(cx.key(name)) {
        Some(write) => Some(write.version.borrowed()),
        None => cx.get(name)?,
    };
    let Some(version) = version.as_ref().map(Version::header) else { return Ok(Reply::Nil) };
    cx.charge_reply(version.record().len(), "make fewer writes at a time")?;
    Ok(Reply::Version(Box::new(version)))
}

/// `compare key field relation operand`: 1 if it holds.
pub fn compare(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (version, field) = (cx.get(args.bytes()?)?, args.bytes()?);
    let (relation, operand) = (args.bytes()?, args.bytes()?);
    let number = |of: fn(&Version<'_>) -> u64| -> Result<_, Refusal> {
        Ok(Some(version.as_ref().map_or(0, of).cmp(&parse_unsigned(operand)?)))
    };
    let order = match &field[..] {
        b"version" => number(|version| version.number.0)?,
        b"timestamp" => number(|version| version.timestamp.0)?,
        b"created" => number(|version| version.created_at.0)?,
        b"value" => version.as_ref().and_then(Version::value).map(|value| value.cmp(operand)),
        _ => return Err(Refusal::SYNTAX.into()),
    };
    Ok(Reply::flag(match &relation[..] {
        b"=" => order == Some(Ordering::Equal),
        b"!=" => order != Some(Ordering::Equal),
        b"<" => order == Some(Ordering::Less),
        b">" => order == Some(Ordering::Greater),
        _ => return Err(Refusal::SYNTAX.into()),
    }))
}

fn parse_unsigned(text: &[u8]) -> Result<u64, Refusal> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(Refusal::NOT_AN_INTEGER)
}

/// `casat key timestamp value`: like `CAS`.
pub fn cas_at(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, expected) = (args.bytes()?, Timestamp(parse_unsigned(args.bytes()?)?));
    let Some(Version { timestamp, deadline, .. }) = cx.string(name)? else { return Ok(Reply::Nil) };
    if timestamp != expected {
        return Err(Refusal::formatted(
            RefusalKind::Conflict,
            format!("CONFLICT the current timestamp is {}", timestamp.0),
        )
        .into());
    }
    let new = cx.change(cx.key(name), Change::Value(args.bytes()?, deadline))?;
    Ok(Reply::Integer(new.0 as i64))
}

/// `setuntil key value time [NX|XX]`: `SET` with a deadline in any spelling, if it is ahead.
pub fn set_until(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let [name, value, time, condition @ ..] = args.0 else { return Err(Refusal::SYNTAX.into()) };
    let (deadline, now) = (deadline(cx, time)?, cx.now()?);
    if deadline.unix_ms() <= now.unix_ms() {
        let (deadline, now) = (format_time(deadline), format_time(now));
        let message = format!("ERR the deadline {deadline} is not after the cluster's time, {now}");
        return Err(Refusal::new(message).into());
    }
    let words = [name.clone(), value.clone(), "pxat".into(), deadline.unix_ms().to_string().into()];
    super::strings::set(cx, Args(&[&words, condition].concat()))
}

/// `expireby key time`: `PEXPIREAT` with a time in any spelling.
pub fn expire_by(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let words = [args.bytes()?.clone(), deadline(cx, args.bytes()?)?.unix_ms().to_string().into()];
    super::expiry::pexpireat(cx, Args(&words))
}

fn deadline(cx: &Context<'_>, time: &[u8]) -> Result<Timestamp, Stop> {
    match cx.resolve(time)? {
        Timestamp::NEVER => Err(Refusal::fixed(
            "ERR a deadline must be before the year 2554; for none, give no TTL",
        )
        .into()),
        time => Ok(time),
    }
}

/// `paged command…`: a listing ends with nil if there is more, and keeps to the size of a page.
pub fn paged(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let handler = spec_for_the_past(args.0)?.handler.ok_or(Refusal::SYNTAX)?;
    cx.is_paged = true;
    let answer = handler(cx, Args(&args.0[1..]));
    cx.is_paged = false;
    answer
}

/// `list prefix from limit values`: the instant, the name to go on from or nil, and the live keys.
pub fn list(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    /// Dead keys count, as they stay in the index for as long as their history is kept.
    const PAGE_NAMES: usize = 100_000;
    let (prefix, from, limit) = (args.bytes()?, args.bytes()?, parse_limit(&mut args)?);
    cx.require(cx.reading, Scope::Under(prefix))?;
    let with_values = parse_integer(args.bytes()?) == Some(1);
    let (view, mut entries, mut bytes, mut next) = (cx.view()?, Vec::new(), 0, Reply::Nil);
    for (examined, key) in view.names(cx.db, prefix, from)?.enumerate() {
        let key = key?;
        let (name, alive) =
            (|| Bytes::copy_from_slice(key.as_key().name), cx.get_key(key.as_key())?);
        let is_full = entries.len() >= limit || bytes >= limits::PAGE_BYTES;
        if examined >= PAGE_NAMES || (is_full && alive.is_some()) {
            next = Reply::Bulk(name());
            break;
        } else if let Some(version) = alive {
            let version = if with_values && version.value().is_some() {
                version.into_owned()
            } else {
                version.header()
            };
            bytes += key.as_key().name.len() + version.record().len();
            entries.push(Reply::Keyed(name(), Box::new(version)));
        }
    }
    Ok(Reply::Array(vec![Reply::timestamp(cx.now()?), next, Reply::Array(entries)]))
}
