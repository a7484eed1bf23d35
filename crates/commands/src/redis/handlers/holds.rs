//! The `TEMPORAL` subcommands about watermarks and holds.

use asofkv_store::Timestamp;
use bytes::Bytes;

use crate::eval::{Answer, Context};
use crate::history::holds;
use crate::time::{format_time, parse_duration};
use crate::{Args, Hold, Refusal, Reply};

pub fn watermark(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    let watermarks = cx.view()?.watermarks();
    match args.0 {
        [] => Ok(Reply::timestamp(watermarks.highest())),
        [name] => Ok(Reply::timestamp(watermarks.of(name))),
        _ => Err(Refusal::wrong_arity("temporal|watermark").into()),
    }
}

pub fn hold(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let name = args.bytes()?;
    holds::check_name(name)?;
    let (mut time, mut prefix, mut expires_at) = (None, Bytes::new(), Timestamp::NEVER);
    let mut skips_compacted = false;
    while !args.is_empty() {
        match () {
            () if args.keyword("at") => time = Some(holds::resolve_start(cx, &args.time()?)?),
            () if args.keyword("prefix") => prefix = holds::parse_prefix(args.bytes()?)?,
            () if args.keyword("skipcompacted") => skips_compacted = true,
            () if args.keyword("for") => {
                expires_at = holds::expiry(cx, parse_duration(args.bytes()?))?
            }
            () => return Err(Refusal::SYNTAX.into()),
        }
    }
    let time =
        time.ok_or(Refusal::fixed("ERR a hold needs AT and the time to keep history from"))?;
    holds::place(cx, name, Hold { prefix, time, expires_at }, skips_compacted).map(|()| Reply::OK)
}

pub fn release(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    holds::release(cx, args.bytes()?).map(Reply::flag)
}

pub fn holds(cx: &mut Context<'_>, _: Args<'_>) -> Answer {
    let describe = |(name, hold): (Bytes, Hold)| {
        Ok(Reply::fields([
            ("name", cx.bulk(&name)?),
            ("prefix", cx.bulk(&hold.prefix)?),
            ("timestamp", Reply::timestamp(hold.time)),
            ("time", Reply::bulk(format_time(hold.time))),
            ("expires_at", hold.expires_at_unix_ms().map_or(Reply::Nil, Reply::Integer)),
        ]))
    };
    holds::list(cx)?.into_iter().map(describe).collect::<Result<_, _>>().map(Reply::Array)
}
