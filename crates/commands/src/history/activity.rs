//! Counts the versions that each writer made in each step of a span of time. The console charts
//! these counts.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{Break, Continue};

use asofkv_store::{Keys, Timestamp};
use bytes::Bytes;

use crate::Refusal;
use crate::acl::Scope;
use crate::eval::{Context, Stop};
use crate::pages::ActivityPage;
use crate::time::TimeArg;

const STEPS: u64 = 1000;
/// A page ends as soon as it reaches one of these three limits.
const PAGE_WRITERS: usize = 256;
const PAGE_REQUESTS: usize = 20_000;
const PAGE_EVENTS: usize = 1_000_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Activity {
    pub after: TimeArg,
    pub through: TimeArg,
    pub prefix: Bytes,
    pub step_nanos: u64,
    /// This page counts only the versions that are later than this.
    pub from: Timestamp,
}

pub fn count(cx: &Context<'_>, query: &Activity) -> Result<ActivityPage, Stop> {
    let &Activity { ref prefix, step_nanos: step, from, .. } = query;
    let (after, through) = cx.resolve_span(&query.after, &query.through)?;
    if !(1..=i64::MAX.unsigned_abs()).contains(&step) {
        return Err(Refusal::fixed("ERR a step must be longer than no time").into());
    }
    i64::try_from(from.0).map_err(|_| Refusal::INVALID_CURSOR)?;
    cx.require(cx.reading, Scope::Under(prefix))?;
    if (through.0 - after.0).div_ceil(step) > STEPS {
        return Err(Refusal::fixed("ERR a span is limited to 1,000 steps; take longer ones").into());
    }
    let view = cx.view_at(through)?;
    view.check_readable(prefix)?;
    let watermarks = view.watermarks();
    let watermark = watermarks.highest_under(prefix).max(watermarks.sampled_under(prefix));

    // The versions of a request share its timestamp and its writer, so one lookup serves them all.
    let mut requests: Vec<(Timestamp, Vec<u8>, u64)> = Vec::new();
    let mut counts: BTreeMap<Vec<u8>, BTreeMap<u64, u64>> = BTreeMap::new();
    let (mut events, mut last, mut next, mut failure) = (0, Timestamp::ZERO, None, Ok(()));
    view.events_in(cx.db, Keys::Under(prefix), (after.max(from).max(watermark), 0), |event| {
        let is_full = counts.len() >= PAGE_WRITERS
            || requests.len() >= PAGE_REQUESTS
            || events >= PAGE_EVENTS;
        if is_full && event.time > last {
            next = Some(last);
            return Break(());
        }
        (events, last) = (events + 1, event.time);
        let is_wanted = event.key.db == cx.db && event.key.name.starts_with(prefix);
        match requests.last_mut() {
            _ if !is_wanted || event.expired_after.is_some() => {}
            Some((time, _, versions)) if *time == event.time => *versions += 1,
            _ => match view.version_of(&event) {
                Ok(version) if version.is_blank() => {}
                Ok(version) => {
                    counts.entry(version.fields().writer.to_vec()).or_default();
                    requests.push((event.time, version.fields().writer.to_vec(), 1));
                }
                Err(error) => failure = Err(error),
            },
        }
        if failure.is_ok() { Continue(()) } else { Break(()) }
    })?;
    failure?;

    for (time, writer, versions) in requests {
        *counts.entry(writer).or_default().entry((time.0 - after.0 - 1) / step).or_default() +=
            versions;
    }
    Ok(ActivityPage { after, through, watermark, counts, next })
}
