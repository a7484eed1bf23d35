//! Resolves a client's time to an instant, and reads the store as it was then.

use asofkv_store::{Timestamp, View};

use super::{Clock, Context, Sources, Stop};
use crate::acl::Rights;
use crate::time::{TimeArg, TimeSpec, format_time};
use crate::{Pause, Refusal, limits};

pub fn in_the_future(time: Timestamp, now: Timestamp) -> Refusal {
    let (time, now) = (format_time(time), format_time(now));
    Refusal::new(format!("ERR {time} is in the future; the cluster's time is {now}"))
}

impl<'a> Context<'a> {
    /// The instant that a client means by a time.
    pub fn resolve(&self, time: &TimeArg) -> Result<Timestamp, Stop> {
        match time {
            TimeArg::Exact(time) => Ok(*time),
            TimeArg::Text(text) => self.resolve_text(text),
        }
    }

    pub fn resolve_text(&self, text: &[u8]) -> Result<Timestamp, Stop> {
        Ok(match (TimeSpec::parse(text)?, self.clock) {
            (TimeSpec::Absolute(time), _) => time,
            (TimeSpec::Ago(ago), Clock::Unconfirmed(Some(clock))) if !ago.is_zero() => {
                clock.minus(ago)
            }
            // A transaction's own versions do not exist until it commits.
            (TimeSpec::Ago(ago), Clock::Writing(stamp)) => stamp.previous().minus(ago),
            (TimeSpec::Ago(ago), _) => self.now()?.minus(ago),
        })
    }

    /// Resolves the two ends of a span, which must be in order.
    pub fn resolve_span(
        &self,
        after: &TimeArg,
        through: &TimeArg,
    ) -> Result<(Timestamp, Timestamp), Stop> {
        let (after, through) = (self.resolve(after)?, self.resolve(through)?);
        if after > through {
            let (after, through) = (format_time(after), format_time(through));
            let message =
                format!("ERR the first time, {after}, is later than the second, {through}");
            return Err(Refusal::new(message).into());
        }
        Ok((after, through))
    }

    /// The store as it was at a time. It pauses or fails unless nothing more can be written at or
    /// before that time.
    pub fn view_at(&self, time: Timestamp) -> Result<View<'a>, Stop> {
        let settled = match self.clock {
            Clock::Past(_) => true,
            Clock::Writing(stamp) => time < stamp,
            Clock::Isolated(now) => time <= now,
            _ => time <= self.latest.time(),
        };
        if settled {
            // The present is readable even when the watermark has since passed it.
            return Ok(
                if time == self.present.time() { self.present } else { self.latest }.rewind(time)
            );
        }
        let now = self.now()?.max(self.latest.time());
        if matches!(self.clock, Clock::Reading(_)) && time <= now.plus(limits::FUTURE) {
            return Err(Pause::Until(time).into());
        }
        Err(in_the_future(time, now).into())
    }

    /// Runs a read as if it were `time`.
    pub fn in_the_past<T>(
        &self,
        time: Timestamp,
        run: impl FnOnce(&mut Context<'_>) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        let view = self.view_at(time)?;
        let (settings, usage) = (&*self.settings, self.usage);
        let sources = Sources { present: &view, latest: &view, pending: &(), settings, usage };
        let Self { db, user, reading, may_be_behind, is_replaying, .. } = *self;
        let past = Context::new(sources, Clock::Past(time), self.author);
        let is_past = reading == Rights::HISTORY;
        run(&mut Context { db, user, reading, is_past, may_be_behind, is_replaying, ..past })
    }
}
