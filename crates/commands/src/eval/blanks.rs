//! The errors for past versions whose values are gone, though their time is within the retention.

use asofkv_store::{Key, Keys, Timestamp, Version, View};

use super::Stop;
use crate::time::format_time;
use crate::{Refusal, RefusalKind, printable};

const ERASED: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Erased,
    "ERASED the key's value at that time has been erased",
);

/// Fails if a key's version at the view's time is [blank](Version::is_blank).
#[inline]
pub fn check_readable(view: &View<'_>, key: Key<'_>, version: &Version<'_>) -> Result<(), Stop> {
    match version.is_blank() {
        false => Ok(()),
        true if version.is_erased() => Err(ERASED.into()),
        true => Err(dropped(view, key)?.into()),
    }
}

fn dropped(view: &View<'_>, key: Key<'_>) -> Result<Refusal, Stop> {
    view.allow_slow_work()?;
    let times = Vec::from_iter(view.nearest_kept(key)?.into_iter().flatten().map(exactly));
    let (key, times) = (printable(key.name), times.join(" and "));
    Ok(sampled(format!("that version of '{key}' was dropped; the nearest kept are from {times}")))
}

/// Fails if sampling may have dropped any change to these keys that is later than `after`.
pub fn check_unsampled(view: &View<'_>, keys: Keys<'_>, after: Timestamp) -> Result<(), Stop> {
    let through = keys.sampled_through(view.watermarks());
    if after < through && keys.watermark(view.watermarks()) < through {
        return Err(
            sampled(format!("only the changes after {} are all kept", exactly(through))).into()
        );
    }
    Ok(())
}

fn sampled(problem: String) -> Refusal {
    Refusal::with_kind(RefusalKind::Sampled, format!("SAMPLED {problem}"))
}

fn exactly(time: Timestamp) -> String {
    format!("{} ({})", format_time(time), time.0)
}

/// Lets a listing of many keys go on without those that have been erased.
pub fn unless_erased<T>(read: Result<Option<T>, Stop>) -> Result<Option<T>, Stop> {
    match read {
        Err(Stop::Refuse(Refusal { kind: RefusalKind::Erased, .. })) => Ok(None),
        read => read,
    }
}
