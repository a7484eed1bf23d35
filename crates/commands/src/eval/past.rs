//! From a client's time to the store as it was then.

use asofkv_store::{Timestamp, View};

use super::{Answer, Clock, Context, Sources, Stop};
use crate::acl::Rights;
use crate::time::{TimeSpec, format_time};
use crate::{Pause, Refusal, limits};

pub fn in_the_future(time: Timestamp, now: Timestamp) -> Refusal {
    let (time, now) = (format_time(time), format_time(now));
    Refusal::new(format!("ERR {time} is in the future; the cluster's time is {now}"))
}

impl<'a> Context<'a> {
    /// The instant that a client means by a time.
    pub fn resolve(&self, time: &[u8]) -> Result<Timestamp, Stop> {
        Ok(match (TimeSpec::parse(time)?, self.clock) {
            (TimeSpec::Absolute(time), _) => time,
            (TimeSpec::Ago(ago), Clock::Unfenced(Some(clock))) if !ago.is_zero() => {
                clock.minus(ago)
            }
            // A transaction's own versions do not exist until it commits.
            (TimeSpec::Ago(ago), Clock::Writing(stamp)) => stamp.previous().minus(ago),
            (TimeSpec::Ago(ago), _) => self.now()?.minus(ago),
        })
    }

    /// The store as it was at a time, once no more can be written at or before it.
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
    pub fn in_the_past(
        &self,
        time: Timestamp,
        run: impl FnOnce(&mut Context<'_>) -> Answer,
    ) -> Answer {
        let view = self.view_at(time)?;
        let (settings, usage) = (&*self.settings, self.usage);
        let sources = Sources { present: &view, latest: &view, pending: &(), settings, usage };
        let Self { db, user, reading, may_be_behind, .. } = *self;
        let past = Context::new(sources, Clock::Past(time), self.author);
        let is_past = reading == Rights::HISTORY;
        run(&mut Context { db, user, reading, is_past, may_be_behind, ..past })
    }
}
