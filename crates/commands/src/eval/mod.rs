//! The world as one request sees it: the store, under what is pending, under its own write_set.

mod collections;
mod edit;
mod keys;
mod outcome;
mod past;
mod pending;
mod scan;
mod stop;
mod write_set;

use std::borrow::Cow;
use std::cell::{Cell, OnceCell};
use std::time::Instant;

use asofkv_store::{Db, Key, Timestamp, Version, View};
use bytes::Bytes;

pub use self::edit::Edit;
pub use self::outcome::Outcome;
pub use self::past::in_the_future;
pub use self::pending::Pending;
pub use self::stop::{Answer, Pause, Stop};
pub use self::write_set::Change;
use self::write_set::WriteSet;
use crate::acl::{Rights, Scope, User};
use crate::{Author, Refusal, Reply, Settings, limits};

/// When a read takes place.
#[derive(Clone, Copy, Debug)]
pub enum Moment {
    /// The store may be behind, so only instants that it has reached can be read. Relative times
    /// count back from the clock, if one is given.
    Unfenced(Option<Timestamp>),
    /// The store has every acknowledged write, and this is the cluster's clock.
    Now(Timestamp),
    /// The node cannot have log time moved on, and the client accepts stale data. Keys expire, and
    /// relative times count, by this clock.
    Isolated(Timestamp),
    /// At this log time, which the store has reached and the caller has kept pinned.
    At(Timestamp),
}

/// What a request has used of its limits.
#[derive(Default)]
pub struct Usage {
    pub reply_bytes: Cell<usize>,
    pub script_deadline: OnceCell<Instant>,
}

#[derive(Clone, Copy)]
pub enum Clock {
    Unfenced(Option<Timestamp>),
    /// A read of the present. The clock may be ahead of log time.
    Reading(Timestamp),
    /// The same, without waiting for log time to reach what the read relies on.
    Isolated(Timestamp),
    /// A write, under this timestamp.
    Writing(Timestamp),
    /// Inside `ASOF`.
    Past(Timestamp),
}

pub struct Context<'a> {
    pub db: Db,
    pub settings: Cow<'a, Settings>,
    pub write_set: WriteSet<'a>,
    pub author: &'a Author,
    /// `None` if nothing restricts the author.
    pub user: Option<&'a User>,
    /// What the running command needs on a range of keys that it reads.
    pub reading: Rights,
    /// Whatever runs here needs the right to history.
    pub is_past: bool,
    /// A command that may add data has run.
    pub has_grown: bool,
    pub usage: &'a Usage,
    clock: Clock,
    may_be_behind: bool,
    present: &'a View<'a>,
    /// As far as past reads can go; in a pipeline, later than `present`.
    latest: &'a View<'a>,
    pending: &'a dyn Pending,
}

pub struct Sources<'a> {
    pub present: &'a View<'a>,
    pub latest: &'a View<'a>,
    pub pending: &'a dyn Pending,
    pub settings: &'a Settings,
    pub usage: &'a Usage,
}

impl<'a> Context<'a> {
    pub fn new(sources: Sources<'a>, clock: Clock, author: &'a Author) -> Self {
        let Sources { present, latest, pending, settings, usage } = sources;
        let stamp = if let Clock::Writing(stamp) = clock { stamp } else { Timestamp::ZERO };
        let (settings, write_set) = (Cow::Borrowed(settings), WriteSet::new(author, stamp));
        Self {
            db: Db::default(),
            settings,
            write_set,
            author,
            user: None,
            reading: Rights::READ,
            is_past: false,

            has_grown: false,
            clock,
            may_be_behind: matches!(clock, Clock::Unfenced(None)),
            present,
            latest,
            pending,
            usage,
        }
    }

    pub fn key<'k>(&self, name: &'k [u8]) -> Key<'k> {
        Key::new(self.db, name)
    }

    pub fn now(&self) -> Result<Timestamp, Stop> {
        match self.clock {
            Clock::Unfenced(_) => Err(Pause::Fence.into()),
            Clock::Reading(now) | Clock::Isolated(now) | Clock::Writing(now) | Clock::Past(now) => {
                Ok(now)
            }
        }
    }

    /// The current time, once log time has reached it. A client can then read at that instant on any
    /// node, and will always get the same answer.
    pub fn committed_now(&self) -> Result<Timestamp, Stop> {
        let now = self.now()?;
        self.require_log_time(now).map(|()| now)
    }

    pub fn is_writing(&self) -> bool {
        matches!(self.clock, Clock::Writing(_))
    }

    pub fn in_system_db<T>(&mut self, run: impl FnOnce(&mut Self) -> T) -> T {
        let selected = std::mem::replace(&mut self.db, Db::SYSTEM);
        let result = run(self);
        self.db = selected;
        result
    }

    /// For a wide command that the request did not announce, as it is in a script.
    pub fn require_barrier(&self) -> Result<(), Stop> {
        if self.pending.is_empty() { Ok(()) } else { Err(Stop::NeedsBarrier) }
    }

    pub fn require(&self, needed: Rights, scope: Scope<'_>) -> Result<(), Stop> {
        self.user.map_or(Ok(()), |user| user.require(needed, scope)).map_err(|no| self.deny(no))
    }

    /// This node may be behind the change that allows it, so it catches up first if it can.
    pub fn deny(&self, refusal: Refusal) -> Stop {
        if self.may_be_behind { Pause::Fence.into() } else { refusal.into() }
    }

    /// The present without this request's writes.
    pub fn view(&self) -> Result<&'a View<'a>, Stop> {
        self.now().map(|_| self.present)
    }

    /// Pauses until log time has reached `time`. Otherwise a later leader with a slow clock could
    /// take back what a read saw, by writing before that time.
    pub fn require_log_time(&self, time: Timestamp) -> Result<(), Stop> {
        match self.clock {
            Clock::Reading(_) if time > self.latest.time() => Err(Pause::Until(time).into()),
            _ => Ok(()),
        }
    }

    /// Counts bytes against the limit on a request's reply. `advice` says how to stay under it.
    pub fn charge_reply(&self, bytes: usize, advice: &str) -> Result<(), Stop> {
        const FRAMING_BYTES: usize = 16;
        let total = self.usage.reply_bytes.get() + bytes + FRAMING_BYTES;
        if total > limits::REPLY_BYTES {
            let message =
                format!("ERR the reply would be larger than the limit of 64 MiB; {advice}");
            return Err(Refusal::new(message).into());
        }
        self.usage.reply_bytes.set(total);
        Ok(())
    }

    pub fn bulk(&self, value: &[u8]) -> Answer {
        self.charge_reply(value.len(), "ask for fewer values at a time")?;
        Ok(Reply::Bulk(Bytes::copy_from_slice(value)))
    }

    /// A version's value as a reply; nil if there is none.
    pub fn value_of(&self, version: Option<&Version<'_>>) -> Answer {
        version.and_then(Version::value).map_or(Ok(Reply::Nil), |value| self.bulk(value))
    }
}
