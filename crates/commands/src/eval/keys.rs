//! Reads and writes of single keys.

use asofkv_store::{Collection, Key, LastWrite, Timestamp, Version, VersionNumber};
use bytes::Bytes;

use super::write_set::Before;
use super::{Change, Context, Stop};
use crate::{Message, Refusal, limits};

impl Context<'_> {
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
    pub fn has_changed(&self, key: Key<'_>, since: Timestamp) -> Result<bool, Stop> {
        let now = self.now()?;
        let last = match self.pending.newest(key) {
            Some(version) => Some(version.into()),
            None => self.present.last_write(key)?,
        };
        let Some(last) = last else {
            return Ok(self.present.may_have_collected_since(key, since)?);
        };
        let died_since = since < last.dies_at && last.dies_at <= now;
        if died_since {
            self.rely_on(last.dies_at)?;
        }
        Ok(last.timestamp > since || died_since)
    }
}
