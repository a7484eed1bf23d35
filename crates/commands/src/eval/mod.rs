//! The [`Context`] in which one request is evaluated.
//!
//! A command reads and writes keys only through its context. A read looks at three layers, in this
//! order:
//!
//! - the request's own write set, so that a transaction sees what it has written;
//! - on the leader, the [`Pending`] effects of earlier requests that are not yet applied;
//! - a snapshot of the MVCC store.
//!
//! A write changes only the write set. If the request succeeds, its write set becomes an
//! [`Outcome`], which the leader puts in the Raft log.

pub mod blanks;
mod collections;
mod edit;
mod events;
mod field_deadlines;
mod footprint;
mod keys;
mod manner;
mod outcome;
mod past;
mod pending;
mod scan;
mod stop;
pub mod stream_state;
mod strings;
mod write_set;

use std::borrow::Cow;
use std::cell::{Cell, OnceCell, RefCell};
use std::time::Instant;

use asofkv_store::{Db, Key, Timestamp, View};
use bytes::Bytes;

pub use self::edit::Edit;
pub use self::events::{Event, KeyChange};
pub use self::footprint::Footprint;
pub use self::manner::Manner;
pub use self::outcome::{NewVersion, Outcome};
pub use self::past::in_the_future;
pub use self::pending::Pending;
pub use self::stop::{Answer, Obstacle, Pause, Stop};
pub use self::strings::{StringEdit, StringValue};
pub use self::write_set::Change;
use self::write_set::WriteSet;
use crate::acl::{Rights, Scope, User};
use crate::{Author, Feature, Feed, Refusal, Reply, Settings, limits};

/// The time at which a read takes place, and what the node knows about being up to date.
#[derive(Clone, Copy, Debug)]
pub enum Moment {
    /// No ReadIndex round has confirmed that the store is up to date, so only instants that it has
    /// already reached can be read. If a clock is given, relative times count back from it.
    Unconfirmed(Option<Timestamp>),
    /// The store has every acknowledged write. The value is the cluster's clock.
    Now(Timestamp),
    /// The node cannot get log time advanced, and the client accepts stale data. Expiry and
    /// relative times go by this clock.
    Isolated(Timestamp),
    /// The read takes place at this log time. The store has reached it, and the caller holds a GC
    /// pin on it.
    At(Timestamp),
}

/// How much of its limits a request has used.
#[derive(Default)]
pub struct Usage {
    pub reply_bytes: Cell<usize>,
    pub script_deadline: OnceCell<Instant>,
    /// Only a [prepared](crate::Prepared) write has this.
    pub footprint: Option<RefCell<Footprint>>,
}

/// What "now" means during an evaluation.
#[derive(Clone, Copy)]
pub enum Clock {
    Unconfirmed(Option<Timestamp>),
    /// A read of the present. The clock may be ahead of log time.
    Reading(Timestamp),
    /// Like `Reading`, but it never waits for log time to advance.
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
    /// The user whose rules apply. It is `None` if the author may do anything.
    pub user: Option<&'a User>,
    /// The right that the running command needs on keys that it reads without naming them.
    pub reading: Rights,
    /// Whether this is a read of the past, so that any command that a script calls needs the right
    /// to history.
    pub is_past: bool,
    /// Whether a command that may add data has run.
    pub has_grown: bool,
    /// Whether the command's reply is the request's, and may be [`Reply::PreviousValue`].
    pub may_refer_to_previous_value: bool,
    /// Whether the running command is replayed from another server, which decides what has expired.
    pub is_replaying: bool,
    pub usage: &'a Usage,
    /// What the running command has done so far, if keyspace notifications are on.
    events: Vec<Event>,
    clock: Clock,
    may_be_behind: bool,
    present: &'a View<'a>,
    /// The newest state, which bounds reads of the past. For a read inside a pipeline it can be
    /// later than `present`.
    latest: &'a View<'a>,
    pending: &'a dyn Pending,
}

/// Everything that a context reads from.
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
        let write_set = WriteSet::new(author, stamp, settings.features.has(Feature::VersionMarks));
        let settings = Cow::Borrowed(settings);
        Self {
            db: Db::default(),
            settings,
            write_set,
            author,
            user: None,
            reading: Rights::READ,
            is_past: false,

            has_grown: false,
            may_refer_to_previous_value: false,
            is_replaying: false,
            events: Vec::new(),
            clock,
            may_be_behind: matches!(clock, Clock::Unconfirmed(None)),
            present,
            latest,
            pending,
            usage,
        }
    }

    pub fn key<'k>(&self, name: &'k [u8]) -> Key<'k> {
        Key::new(self.db, name)
    }

    /// The request's current time. A read that has not been through ReadIndex pauses here, so every
    /// read of the present must call this.
    pub fn now(&self) -> Result<Timestamp, Stop> {
        match self.clock {
            Clock::Unconfirmed(_) => Err(Pause::ReadIndex.into()),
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

    /// Runs a function in the database that holds the server's own state, such as loaded scripts. No
    /// client can select that database.
    pub fn in_system_db<T>(&mut self, run: impl FnOnce(&mut Self) -> T) -> T {
        let selected = std::mem::replace(&mut self.db, Db::SYSTEM);
        let result = run(self);
        self.db = selected;
        result
    }

    /// Stops the request unless all earlier effects are applied, and it may wait for the disk. It is
    /// for a barrier command that could not be seen in advance, such as one that a script calls.
    pub fn require_barrier(&self) -> Result<(), Stop> {
        let may_wait = !self.is_writing() || self.present.allow_slow_work().is_ok();
        if self.pending.is_empty() && may_wait { Ok(()) } else { Err(Stop::NeedsBarrier) }
    }

    pub fn require(&self, needed: Rights, scope: Scope<'_>) -> Result<(), Stop> {
        self.user.map_or(Ok(()), |user| user.require(needed, scope)).map_err(|no| self.deny(no))
    }

    /// Refuses the request. If this node may not yet have applied a change that allows it, the node
    /// first catches up and tries again.
    pub fn deny(&self, refusal: Refusal) -> Stop {
        if self.may_be_behind { Pause::ReadIndex.into() } else { refusal.into() }
    }

    /// The present state of the store, without this request's writes.
    pub fn view(&self) -> Result<&'a View<'a>, Stop> {
        self.now().map(|_| self.present)
    }

    /// The newest state of the store, to which the watermarks of every view belong.
    pub fn latest_view(&self) -> &'a View<'a> {
        self.latest
    }

    /// The feed of this name. In the past, the name stands for the key that it was before.
    pub fn feed(&self, name: &[u8]) -> Option<&Feed> {
        self.settings.feeds.get(self.key(name)).filter(|_| !matches!(self.clock, Clock::Past(_)))
    }

    /// Fails inside `ASOF` if the name was a feed's at that time. It would seem to be an empty stream.
    pub fn refuse_past_feed(&self, name: &[u8]) -> Result<(), Refusal> {
        match (self.clock, self.settings.feeds.get(self.key(name))) {
            (Clock::Past(time), Some(feed)) if feed.created_at <= time => Err(Refusal::fixed(
                "ERR a feed cannot be read with ASOF; give XRANGE the Unix milliseconds instead",
            )),
            _ => Ok(()),
        }
    }

    /// Pauses a read until log time has reached `time`. Otherwise a later leader with a slow clock
    /// could write before that time, and so contradict the read.
    pub fn require_log_time(&self, time: Timestamp) -> Result<(), Stop> {
        match self.clock {
            Clock::Reading(_) if time > self.latest.time() => Err(Pause::Until(time).into()),
            _ => Ok(()),
        }
    }

    /// Counts bytes against the limit on a reply's size. `advice` tells the client how to stay
    /// under the limit.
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

    /// A string reply, counted against the limit on a reply's size.
    pub fn bulk(&self, value: &[u8]) -> Answer {
        self.charge_reply(value.len(), "ask for fewer values at a time")?;
        Ok(Reply::Bulk(Bytes::copy_from_slice(value)))
    }

    /// A string's value as a reply, or nil if there is none.
    pub fn value_of(&self, value: Option<StringValue<'_>>) -> Answer {
        value.map_or(Ok(Reply::Nil), |value| self.bulk(&value.read_all()))
    }
}
