//! The world as one request sees it: the store, under what is pending, under its own drafts.

mod collections;
mod edit;
mod past;
mod pending;
mod stop;
mod write_set;

use std::borrow::Cow;
use std::cell::{Cell, OnceCell};
use std::time::Instant;

use asofkv_store::{Collection, Db, Key, LastWrite, OwnedKey, Page, ScanPosition};
use asofkv_store::{Timestamp, Version, VersionNumber, View};
use bytes::Bytes;

pub use self::edit::Edit;
pub use self::past::in_the_future;
pub use self::pending::Pending;
pub use self::stop::{Answer, Stop};
pub use self::write_set::Change;
use self::write_set::{Before, Drafts};
use crate::acl::{Rights, Scope, User};
use crate::{Author, Message, Pause, Refusal, Reply, Settings, Watch, limits};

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
pub struct Allowance {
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
    pub drafts: Drafts<'a>,
    pub author: &'a Author,
    /// `None` if nothing restricts the author.
    pub user: Option<&'a User>,
    /// What the running command needs on a range of keys that it reads.
    pub reading: Rights,
    /// Whatever runs here needs the right to history.
    pub is_past: bool,
    /// Listings end early and say so, rather than fail for their size.
    pub is_paged: bool,
    /// A command that may add data has run.
    pub has_grown: bool,
    pub allowance: &'a Allowance,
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
    pub allowance: &'a Allowance,
}

impl<'a> Context<'a> {
    pub fn new(sources: Sources<'a>, clock: Clock, author: &'a Author) -> Self {
        let Sources { present, latest, pending, settings, allowance } = sources;
        let stamp = if let Clock::Writing(stamp) = clock { stamp } else { Timestamp::ZERO };
        let (settings, drafts) = (Cow::Borrowed(settings), Drafts::new(author, stamp));
        Self {
            db: Db::default(),
            settings,
            drafts,
            author,
            user: None,
            reading: Rights::READ,
            is_past: false,
            is_paged: false,
            has_grown: false,
            clock,
            may_be_behind: matches!(clock, Clock::Unfenced(None)),
            present,
            latest,
            pending,
            allowance,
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
    pub fn rely_on_nothing_pending(&self) -> Result<(), Stop> {
        if self.pending.is_empty() { Ok(()) } else { Err(Stop::Drain) }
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
    pub fn rely_on(&self, time: Timestamp) -> Result<(), Stop> {
        match self.clock {
            Clock::Reading(_) if time > self.latest.time() => Err(Pause::Until(time).into()),
            _ => Ok(()),
        }
    }

    /// The version of a key in the selected database that is alive now.
    pub fn get(&self, name: &[u8]) -> Result<Option<Version<'_>>, Stop> {
        self.get_key(self.key(name))
    }

    pub fn get_key(&self, key: Key<'_>) -> Result<Option<Version<'_>>, Stop> {
        let now = self.now()?;
        let newest = match self.drafts.get(key) {
            Some(draft) => Some(draft.version.borrowed()),
            None if self.drafts.is_flushed(key.db) => None,
            None => match self.pending.newest(key) {
                Some(version) => Some(version.borrowed()),
                None => self.present.alive(key)?,
            },
        };
        match newest {
            Some(dead) if !dead.is_alive_at(now) => self.rely_on(dead.dies_at()).map(|()| None),
            alive => Ok(alive),
        }
    }

    /// Those of a collection that is alive, unless its version is in the store.
    pub fn unapplied_members(&self, key: Key<'_>) -> Option<&Collection> {
        self.drafts.get(key).map_or_else(|| self.pending.members(key), |draft| draft.members())
    }

    /// Returns the number of the version that the request will make.
    pub fn change(&mut self, key: Key<'_>, change: Change<'_>) -> Result<VersionNumber, Stop> {
        let before = match self.drafts.get(key) {
            Some(draft) => draft.before,
            None => self.before(key)?,
        };
        if let Change::Value(value, _) = change {
            limits::check_value(value.len())?;
        }
        self.drafts.set(key, before, change);
        self.check_drafts().map(|()| before.next_number)
    }

    /// Like [`Context::change`], for a version whose operation is `HEAL`.
    pub fn heal(&mut self, key: Key<'_>, change: Change<'_>) -> Result<(), Stop> {
        self.drafts.is_healing = true;
        let changed = self.change(key, change);
        self.drafts.is_healing = false;
        changed.map(drop)
    }

    pub fn publish(&mut self, channel: Bytes, payload: Bytes) -> Result<(), Stop> {
        self.drafts.publish(Message { channel, payload });
        self.check_drafts()
    }

    fn check_drafts(&self) -> Result<(), Stop> {
        if self.drafts.bytes() > limits::REQUEST_BYTES {
            let message = "ERR the request would write more than the limit of 64 MiB";
            return Err(Stop::Abort(Refusal::fixed(message)));
        }
        Ok(())
    }

    fn before(&self, key: Key<'_>) -> Result<Before, Stop> {
        let newest = match self.pending.newest(key) {
            Some(version) => Some(version.borrowed()),
            None => self.present.alive(key)?,
        };
        let last = match &newest {
            Some(version) => Some(version.into()),
            None => self.present.last_write(key)?,
        };
        // By the watermark, not by what this node happens to have deleted so far.
        let watermarks = self.pending.watermarks().unwrap_or(self.present.watermarks());
        let is_visible = |last: &LastWrite| {
            last.dies_at > watermarks.highest() || last.dies_at > watermarks.of(key.name)
        };
        let now = self.now()?;
        let alive = newest.filter(|version| version.is_alive_at(now));
        Ok(Before {
            next_number: last.filter(is_visible).map_or(VersionNumber::FIRST, |l| l.number.next()),
            created_at: alive.as_ref().map(|version| version.created_at),
            deadline: alive.and_then(|version| version.deadline),
        })
    }

    /// Whether a watched key was written, or expired, after the watch began.
    pub fn has_changed(&self, watch: &Watch) -> Result<bool, Stop> {
        let (key, now) = (watch.key.as_key(), self.now()?);
        let last = match self.pending.newest(key) {
            Some(version) => Some(version.into()),
            None => self.present.last_write(key)?,
        };
        let Some(last) = last else {
            return Ok(self.present.may_have_collected_since(key, watch.since)?);
        };
        let died_since = watch.since < last.dies_at && last.dies_at <= now;
        if died_since {
            self.rely_on(last.dies_at)?;
        }
        Ok(last.timestamp > watch.since || died_since)
    }

    /// A step of a scan of the selected database, with only the keys that start with `prefix`
    /// and are alive now.
    pub fn scan(&self, prefix: &[u8], from: ScanPosition, limit: usize) -> Result<Page, Stop> {
        self.require(self.reading, Scope::Under(prefix))?;
        let Page { keys: stored, next } = self.view()?.scan(self.db, prefix, from, limit)?;
        let stored = stored.iter().filter(|key| self.drafts.get(key.as_key()).is_none());
        let drafted = self.drafts.in_db(self.db).map(|(key, _)| key).filter(|key| {
            let position = ScanPosition::of(key.as_key().name);
            key.as_key().name.starts_with(prefix)
                && from <= position
                && next.is_none_or(|next| position < next)
        });
        let mut keys: Vec<OwnedKey> = Vec::new();
        for key in stored.chain(drafted) {
            if self.get_key(key.as_key())?.is_some() {
                keys.push(key.clone());
            }
        }
        Ok(Page { keys, next })
    }

    /// How many keys of the selected database are alive now.
    pub fn count(&self) -> Result<usize, Stop> {
        self.require(self.reading, Scope::Under(b""))?;
        let (view, now, flushed) = (self.view()?, self.now()?, self.drafts.is_flushed(self.db));
        let mut count = if flushed { 0 } else { view.count_alive_at(self.db, now)? };
        if let Err(unsettled) = self.rely_on(now)
            && count != view.count_alive_at(self.db, view.time())?
        {
            return Err(unsettled);
        }
        for (_, draft) in self.drafts.in_db(self.db) {
            count += usize::from(draft.version.is_alive_at(now));
            count -= usize::from(draft.before.created_at.is_some() && !flushed);
        }
        Ok(count)
    }

    /// Counts bytes against the limit on a request's reply. `advice` says how to stay under it.
    pub fn charge(&self, bytes: usize, advice: &str) -> Result<(), Stop> {
        const FRAMING_BYTES: usize = 16;
        let total = self.allowance.reply_bytes.get() + bytes + FRAMING_BYTES;
        if total > limits::REPLY_BYTES {
            let message =
                format!("ERR the reply would be larger than the limit of 64 MiB; {advice}");
            return Err(Refusal::new(message).into());
        }
        self.allowance.reply_bytes.set(total);
        Ok(())
    }

    pub fn bulk(&self, value: &[u8]) -> Answer {
        self.charge(value.len(), "ask for fewer values at a time")?;
        Ok(Reply::Bulk(Bytes::copy_from_slice(value)))
    }

    /// A version's value as a reply; nil if there is none.
    pub fn value_of(&self, version: Option<&Version<'_>>) -> Answer {
        version.and_then(Version::value).map_or(Ok(Reply::Nil), |value| self.bulk(value))
    }
}
