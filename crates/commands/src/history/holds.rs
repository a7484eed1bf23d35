//! Commands about watermarks, and the holds that keep them back.

use asofkv_store::{Error, Timestamp};
use bytes::Bytes;

use crate::acl::{Rights, Scope};
use crate::eval::{Answer, Context, Stop, in_the_future};
use crate::settings::retention::{Hold, parse_prefix};
use crate::time::{TimeSpec, format_time, parse_duration};
use crate::{Args, Refusal, Reply, limits};

pub fn watermark(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let watermarks = cx.view()?.watermarks();
    match args.0 {
        [] => Ok(Reply::timestamp(watermarks.highest())),
        [name] => Ok(Reply::timestamp(watermarks.of(name))),
        _ => Err(Refusal::wrong_arity("temporal|watermark").into()),
    }
}

pub fn hold(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, now) = (args.bytes()?, cx.now()?);
    if name.is_empty() || name.len() > limits::NAME_BYTES {
        return Err(Refusal::fixed("ERR a hold's name has from 1 byte to 1 KiB").into());
    }
    let (hold, skips_compacted) = parse_hold(cx, args, now)?;
    cx.require(Rights::ADMIN, Scope::Under(&hold.prefix))?;
    stands(cx, name, now)?;
    let watermarks = cx.view()?.watermarks();
    let watermark = watermarks.highest_under(&hold.prefix);
    if hold.time < watermark && !skips_compacted {
        return Err(Error::Compacted(watermark).into());
    } else if hold.time > now.plus(limits::FUTURE) {
        return Err(in_the_future(hold.time, now).into());
    }

    let mut retention = cx.settings.retention.clone();
    retention.holds.retain(|_, hold| now < hold.expires_at);
    retention.holds.insert(Bytes::copy_from_slice(name), hold);
    retention.check_growth(&cx.settings.retention, watermarks)?;
    cx.settings.to_mut().retention = retention;
    Ok(Reply::OK)
}

/// Whether there is a hold of this name. One that is not the caller's to change is an error.
fn stands(cx: &Context<'_>, name: &[u8], now: Timestamp) -> Result<bool, Stop> {
    let hold = cx.settings.retention.holds.get(name).filter(|hold| now < hold.expires_at);
    hold.map_or(Ok(false), |hold| {
        cx.require(Rights::ADMIN, Scope::Under(&hold.prefix)).map(|()| true)
    })
}

/// Also returns whether it is to hold what is left, where some is gone.
fn parse_hold(cx: &Context<'_>, mut args: Args<'_>, now: Timestamp) -> Result<(Hold, bool), Stop> {
    let mut skips_compacted = false;
    let refuse = |problem: &str| Refusal::new(format!("ERR {problem}"));
    let (mut time, mut prefix, mut expires_at) = (None, &b""[..], Timestamp::NEVER);
    while !args.is_empty() {
        match () {
            () if args.keyword("at") => {
                let text = args.bytes()?;
                TimeSpec::parse_strictly(text)?;
                time = Some(cx.resolve(text)?);
            }
            () if args.keyword("prefix") => prefix = parse_prefix(args.bytes()?).map_err(refuse)?,
            () if args.keyword("skipcompacted") => skips_compacted = true,
            () if args.keyword("for") => match parse_duration(args.bytes()?) {
                Ok(duration) if duration.is_zero() => {
                    return Err(refuse("a hold FOR no time would keep nothing").into());
                }
                duration => expires_at = now.plus(duration.map_err(|problem| refuse(&problem))?),
            },
            () => return Err(Refusal::SYNTAX.into()),
        }
    }
    let time = time.ok_or_else(|| refuse("a hold needs AT and the time to keep history from"))?;
    Ok((Hold { prefix: Bytes::copy_from_slice(prefix), time, expires_at }, skips_compacted))
}

pub fn release(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, now) = (args.bytes()?, cx.now()?);
    let stands = stands(cx, name, now)?;
    if stands {
        cx.settings.to_mut().retention.holds.remove(name);
    }
    Ok(Reply::flag(stands))
}

pub fn holds(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    let (now, mut list) = (cx.now()?, Vec::new());
    for (name, Hold { prefix, time, expires_at }) in &cx.settings.retention.holds {
        if *expires_at <= now {
            cx.require_log_time(*expires_at)?;
            continue;
        }
        let expires_at = Some(expires_at).filter(|at| **at != Timestamp::NEVER);
        list.push(Reply::fields([
            ("name", cx.bulk(name)?),
            ("prefix", cx.bulk(prefix)?),
            ("timestamp", Reply::timestamp(*time)),
            ("time", Reply::bulk(format_time(*time))),
            ("expires_at", expires_at.map_or(Reply::Nil, |at| Reply::Integer(at.unix_ms()))),
        ]));
    }
    Ok(Reply::Array(list))
}
