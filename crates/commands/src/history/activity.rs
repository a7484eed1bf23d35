//! How many versions each writer made, over time.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{Break, Continue};

use asofkv_store::{Keys, Timestamp};

use super::versions::parse_span;
use crate::acl::Scope;
use crate::eval::{Answer, Context};
use crate::{Args, Refusal, Reply};

const STEPS: u64 = 1000;
/// A page ends at the first of these.
const PAGE_WRITERS: usize = 256;
const PAGE_REQUESTS: usize = 20_000;
const PAGE_EVENTS: usize = 1_000_000;

/// `activity after through prefix step from`: the span, its watermark, the time to go on after or nil, and for
/// each writer its counts, as pairs of a step's number and a count.
pub fn activity(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let ((after, through), prefix) = (parse_span(cx, &mut args)?, args.bytes()?);
    let step = args.at_least(1, "ERR a step must be longer than no time")? as u64;
    let from = Timestamp(args.at_least(0, "ERR invalid cursor")? as u64);
    cx.require(cx.reading, Scope::Under(prefix))?;
    if (through.0 - after.0).div_ceil(step) > STEPS {
        return Err(Refusal::fixed("ERR a span is limited to 1,000 steps; take longer ones").into());
    }
    let view = cx.view_at(through)?;
    view.check_readable(prefix)?;
    let watermark = view.watermarks().highest_under(prefix);

    // The versions of a request share its timestamp and its writer, so one lookup serves them all.
    let mut requests: Vec<(Timestamp, Vec<u8>, u64)> = Vec::new();
    let mut counts: BTreeMap<Vec<u8>, BTreeMap<u64, u64>> = BTreeMap::new();
    let (mut events, mut last, mut next, mut failure) = (0, Timestamp::ZERO, Reply::Nil, Ok(()));
    view.events(Keys::Under(prefix), after.max(from).max(watermark), |event| {
        let is_full = counts.len() >= PAGE_WRITERS
            || requests.len() >= PAGE_REQUESTS
            || events >= PAGE_EVENTS;
        if is_full && event.time > last {
            next = Reply::timestamp(last);
            return Break(());
        }
        (events, last) = (events + 1, event.time);
        let is_wanted = event.key.db == cx.db && event.key.name.starts_with(prefix);
        match requests.last_mut() {
            _ if !is_wanted || event.expired_after.is_some() => {}
            Some((time, _, versions)) if *time == event.time => *versions += 1,
            _ => match view.version_of(&event) {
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
    let series = counts.into_iter().map(|(writer, steps)| {
        let pairs = steps.into_iter().flat_map(<[u64; 2]>::from).map(|n| Reply::Integer(n as i64));
        Reply::Array(vec![Reply::bulk(writer), Reply::Array(pairs.collect())])
    });
    let [after, through, watermark] = [after, through, watermark].map(Reply::timestamp);
    Ok(Reply::Array(vec![after, through, watermark, next, Reply::Array(series.collect())]))
}
