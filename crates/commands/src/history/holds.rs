//! Places, releases and lists holds. A hold keeps the watermark of a prefix from passing a time.

use std::time::Duration;

use asofkv_store::{Error, Timestamp};
use bytes::Bytes;

use crate::acl::{Rights, Scope};
use crate::eval::{Context, Stop, in_the_future};
use crate::settings::retention;
use crate::time::{TimeArg, TimeSpec};
use crate::{Hold, Refusal, limits};

pub fn check_name(name: &[u8]) -> Result<(), Refusal> {
    if name.is_empty() || name.len() > limits::NAME_BYTES {
        return Err(Refusal::fixed("ERR a hold's name has from 1 byte to 1 KiB"));
    }
    Ok(())
}

/// Resolves the time from which a hold keeps history. It refuses an ambiguous one, such as `-1M`.
pub fn resolve_start(cx: &Context<'_>, time: &TimeArg) -> Result<Timestamp, Stop> {
    if let TimeArg::Text(text) = time {
        TimeSpec::parse_strictly(text)?;
    }
    cx.resolve(time)
}

pub fn parse_prefix(text: &[u8]) -> Result<Bytes, Refusal> {
    let prefix = retention::parse_prefix(text).map(Bytes::copy_from_slice);
    prefix.map_err(|problem| Refusal::new(format!("ERR {problem}")))
}

/// The time at which a new hold expires, given the result of parsing its duration.
pub fn expiry(cx: &Context<'_>, duration: Result<Duration, String>) -> Result<Timestamp, Stop> {
    let duration = duration.map_err(|problem| Refusal::new(format!("ERR {problem}")))?;
    if duration.is_zero() {
        return Err(Refusal::fixed("ERR a hold FOR no time would keep nothing").into());
    }
    Ok(cx.now()?.plus(duration))
}

/// Adds a hold, or replaces the one of the same name. If the watermark has already passed the hold's
/// time, it fails unless `skips_compacted` is set.
pub fn place(
    cx: &mut Context<'_>,
    name: &[u8],
    hold: Hold,
    skips_compacted: bool,
) -> Result<(), Stop> {
    let now = cx.now()?;
    cx.require(Rights::ADMIN, Scope::Under(&hold.prefix))?;
    exists(cx, name, now)?;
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
    Ok(())
}

/// Returns whether there was such a hold.
pub fn release(cx: &mut Context<'_>, name: &[u8]) -> Result<bool, Stop> {
    let exists = exists(cx, name, cx.now()?)?;
    if exists {
        cx.settings.to_mut().retention.holds.remove(name);
    }
    Ok(exists)
}

/// The holds that have not expired, with their names.
pub fn list(cx: &Context<'_>) -> Result<Vec<(Bytes, Hold)>, Stop> {
    let (now, mut holds) = (cx.now()?, Vec::new());
    for (name, hold) in &cx.settings.retention.holds {
        if hold.expires_at <= now {
            cx.require_log_time(hold.expires_at)?;
        } else {
            holds.push((name.clone(), hold.clone()));
        }
    }
    Ok(holds)
}

/// Whether there is a hold of this name. It fails if there is one that the user may not change.
fn exists(cx: &Context<'_>, name: &[u8], now: Timestamp) -> Result<bool, Stop> {
    let hold = cx.settings.retention.holds.get(name).filter(|hold| now < hold.expires_at);
    hold.map_or(Ok(false), |hold| {
        cx.require(Rights::ADMIN, Scope::Under(&hold.prefix)).map(|()| true)
    })
}
