//! Reads and writes of single keys.

use asofkv_store::{
    Collection, Db, Error, Key, Kind, LastWrite, Method, SlowTier, Timestamp, Version,
    VersionNumber,
};
use bytes::Bytes;

use super::blanks::check_readable;
use super::write_set::Before;
use super::{Change, Clock, Context, Edit, Manner, Pause, Stop};
use crate::system_keys::state_of_stream;
use crate::{Feature, Message, MessageKind, Refusal, limits};

impl Context<'_> {
    /// The live version of a key in the selected database. A large string comes without its value,
    /// which [`Context::with_value`] adds.
    pub fn get(&self, name: &[u8]) -> Result<Option<Version<'_>>, Stop> {
        self.get_key(self.key(name))
    }

    pub fn get_key(&self, key: Key<'_>) -> Result<Option<Version<'_>>, Stop> {
        match self.get_with_expired_fields(key)? {
            Some(hash)
                if self.has_expired_fields(&hash)? && self.members_of(key, &hash)?.is_empty() =>
            {
                Ok(None)
            }
            version => Ok(version),
        }
    }

    /// Like [`Context::get_key`], but also returns a hash whose fields have all expired.
    #[inline]
    pub(super) fn get_with_expired_fields(
        &self,
        key: Key<'_>,
    ) -> Result<Option<Version<'_>>, Stop> {
        let now = self.now()?;
        let newest = match self.write_set.get(key) {
            Some(write) => Some(write.version.borrowed()),
            None if self.write_set.is_flushed(key.db) => None,
            None => match self.pending.newest(key) {
                Some(version) => Some(version.borrowed()),
                None => self.stored(key, self.present.alive_as_stored(key))?,
            },
        };
        self.note_use(key, newest.as_ref().map(Version::end_of_life))?;
        match newest {
            Some(dead) if !dead.is_alive_at(now) => {
                self.require_log_time(dead.end_of_life()).map(|()| None)
            }
            Some(alive) => check_readable(self.present, key, &alive).map(|()| Some(alive)),
            None => Ok(None),
        }
    }

    /// Adds a key to the footprint of a prepared write.
    #[inline]
    fn note_use(&self, key: Key<'_>, end_of_life: Option<Timestamp>) -> Result<(), Stop> {
        if let Some(footprint) = &self.usage.footprint {
            let now = self.now()?;
            // A deadline that the request has set itself does not depend on anything.
            let is_stored = self.is_writing() && self.write_set.get(key).is_none();
            footprint.borrow_mut().add(key, end_of_life.filter(|&end| is_stored && end > now));
        }
        Ok(())
    }

    /// Notes a deadline that was given as a TTL, and so counts from the write's timestamp.
    pub fn note_relative_deadline(&self, unix_ms: i64) {
        if let Some(footprint) = &self.usage.footprint {
            footprint.borrow_mut().relative_deadlines.insert(unix_ms);
        }
    }

    /// In a replayed command, replaces a deadline that has passed with the next millisecond. The key
    /// or field is then stored and expires, so a later command can still extend its life.
    #[inline]
    pub fn replayed_deadline(&self, unix_ms: i64) -> Result<i64, Stop> {
        if !self.is_replaying || unix_ms > self.now()?.unix_ms() {
            return Ok(unix_ms);
        }
        let soonest = self.now()?.unix_ms() + 1;
        self.note_relative_deadline(soonest);
        Ok(soonest)
    }

    /// Passes on what the store says about a key. If the present has to be read from the disk, the
    /// error names the key, so that the caller can load it.
    #[inline]
    pub(super) fn stored<T>(&self, key: Key<'_>, read: Result<T, Error>) -> Result<T, Stop> {
        read.map_err(|error| match (error, self.clock) {
            (error, Clock::Past(_)) => error.into(),
            (Error::WouldBlock(SlowTier::Disk), _) => Pause::Cold(key.into()).into(),
            (error, _) => error.into(),
        })
    }

    /// The members of a live collection whose newest version is not yet in the store.
    pub fn unapplied_members(&self, key: Key<'_>) -> Option<&Collection> {
        self.write_set.get(key).map_or_else(|| self.pending.members(key), |write| write.members())
    }

    /// Records a change in the write set. Returns the number of the version that the request will
    /// make.
    pub fn change(&mut self, key: Key<'_>, change: Change<'_>) -> Result<VersionNumber, Stop> {
        let manner = Manner::of(&change);
        self.change_after(key, None, change, manner)
    }

    /// Like [`Context::change`], for a change that depends on what the key held.
    pub fn change_as(
        &mut self,
        key: Key<'_>,
        change: Change<'_>,
        manner: Manner,
    ) -> Result<VersionNumber, Stop> {
        self.change_after(key, None, change, manner)
    }

    fn change_after(
        &mut self,
        key: Key<'_>,
        last_stored: Option<LastWrite>,
        change: Change<'_>,
        manner: Manner,
    ) -> Result<VersionNumber, Stop> {
        let before = match self.write_set.get(key) {
            Some(write) if write.version.method() == Method::Erasure => {
                let message = "ERR a request cannot write a key after it has erased it";
                return Err(Stop::Abort(Refusal::fixed(message)));
            }
            Some(write) => write.before,
            None if self.pending.is_locked(key) => return Err(Stop::Locked),
            None if self.settings.feeds.get(key).is_some() => {
                return Err(Stop::Abort(Refusal::read_only_feed(key.name)));
            }
            None => self.before(key, last_stored)?,
        };
        if let Change::Value(value, _) = change {
            limits::check_value(value.len())?;
        }
        if let Change::Members(edit) = &change {
            self.before_visiting(edit.count_changes())?;
            self.update_system_keys(key, edit)?;
        }
        if self.records_events_of(key) {
            self.note_change(key, &change)?;
        }
        let change = self.chunked_if_large(change);
        self.write_set.set(key, before, change, manner);
        self.check_write_size().map(|()| before.next_number)
    }

    /// Keeps the [system keys](crate::system_keys) of a collection in step with it.
    fn update_system_keys(&mut self, key: Key<'_>, edit: &Edit) -> Result<(), Stop> {
        match edit.kind() {
            _ if key.db == Db::SYSTEM || !self.settings.features.has(Feature::Redis74) => Ok(()),
            Kind::Hash => self.remind_of_earlier_deadline(key, edit),
            // The state of a deleted stream stays until the leader tidies up. A new stream of the
            // same name must not inherit it.
            Kind::Stream if edit.is_new() && !self.write_set.is_healing => {
                self.set_stream_state(key, None)
            }
            _ => Ok(()),
        }
    }

    /// Returns a copy of the state that goes with a stream, which holds its consumer groups.
    pub fn stream_state(&self, stream: Key<'_>) -> Result<Option<Collection>, Stop> {
        let key = state_of_stream(stream);
        self.get_key(key.as_key())?.map(|state| self.members_of(key.as_key(), &state)).transpose()
    }

    pub fn set_stream_state(
        &mut self,
        stream: Key<'_>,
        state: Option<Collection>,
    ) -> Result<(), Stop> {
        let change = state.map_or(Change::Delete, |state| Change::Members(Edit::replacing(state)));
        self.change(state_of_stream(stream).as_key(), change).map(drop)
    }

    /// Like [`Context::change`], for a version whose operation is `HEAL`. A caller that has
    /// just read the key's last write from the store can pass it, which saves reading it again.
    pub fn heal(
        &mut self,
        key: Key<'_>,
        last_stored: Option<LastWrite>,
        change: Change<'_>,
    ) -> Result<(), Stop> {
        self.write_set.is_healing = true;
        let is_undo = !self.write_set.undo_note.is_empty();
        let method = Some(if is_undo { Method::Undo } else { Method::Replace });
        let manner = Manner { method, ..Manner::REPLACE };
        let changed = self.change_after(key, last_stored, change, manner);
        self.write_set.is_healing = false;
        changed.map(drop)
    }

    pub fn publish(
        &mut self,
        kind: MessageKind,
        channel: Bytes,
        payload: Bytes,
    ) -> Result<(), Stop> {
        self.write_set.publish(Message { kind, channel, payload });
        self.check_write_size()
    }

    fn check_write_size(&self) -> Result<(), Stop> {
        let is_prepared = self.usage.footprint.is_some();
        match self.write_set.bytes() {
            ..=limits::REQUEST_BYTES => Ok(()),
            ..=limits::STAGED_BYTES if is_prepared => Ok(()),
            _ if is_prepared => Err(Stop::Abort(Refusal::fixed(
                "ERR the request would write more than the limit of 200 MiB for collections",
            ))),
            // The request may still fit if it is prepared.
            _ => self
                .present
                .allow_slow_work()
                .map_err(Stop::from)
                .and(Err(Stop::Abort(Refusal::WRITES_TOO_MUCH))),
        }
    }

    fn before(&self, key: Key<'_>, last_stored: Option<LastWrite>) -> Result<Before, Stop> {
        let newest = match self.pending.newest(key) {
            Some(version) => Some(version.borrowed()),
            None => self.stored(key, self.present.alive_as_stored(key))?,
        };
        let last = match &newest {
            None if last_stored.is_some() => last_stored,
            Some(version) => Some(version.into()),
            None => self.stored(key, self.present.last_write(key))?,
        };
        // A version number continues only from a version that the watermark leaves visible. What
        // garbage collection has deleted so far differs between nodes, so it must not matter.
        let watermarks = self.pending.watermarks().unwrap_or(self.present.watermarks());
        let is_visible = |last: &LastWrite| {
            last.dies_at > watermarks.highest() || last.dies_at > watermarks.of(key.name)
        };
        let now = self.now()?;
        let alive = newest.filter(|version| version.is_alive_at(now));
        let last = last.filter(is_visible);
        self.note_use(key, alive.as_ref().map(Version::end_of_life))?;
        if let (Some(footprint), Some(dead), None) = (&self.usage.footprint, last, &alive) {
            footprint.borrow_mut().add_revived(key, dead.dies_at);
        }
        Ok(Before {
            next_number: last.map_or(VersionNumber::FIRST, |l| l.number.next()),
            created_at: alive.as_ref().map(|version| version.created_at),
            deadline: alive.and_then(|version| version.deadline),
        })
    }

    /// Describes a key's newest version from before this request, alive or dead.
    pub fn last_write(&self, key: Key<'_>) -> Result<Option<LastWrite>, Stop> {
        let last = match self.pending.newest(key) {
            Some(version) => Some(version.into()),
            None => self.stored(key, self.present.last_write(key))?,
        };
        self.note_use(key, last.map(|last: LastWrite| last.dies_at)).map(|()| last)
    }

    /// Whether a key was written, or expired, after `since`.
    pub fn has_changed(&self, key: Key<'_>, since: Timestamp) -> Result<bool, Stop> {
        let now = self.now()?;
        let Some(last) = self.last_write(key)? else {
            return self.stored(key, self.present.may_have_collected_since(key, since));
        };
        let died_since = since < last.dies_at && last.dies_at <= now;
        if died_since {
            self.require_log_time(last.dies_at)?;
        }
        Ok(last.timestamp > since || died_since)
    }
}
