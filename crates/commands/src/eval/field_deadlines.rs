//! Hides the fields of a hash that have expired, and has them removed.
//!
//! A field's deadline is stored with the field. A read hides the field from that instant on, whether
//! it reads the present or the past. The field is removed by the next write to its hash, and a
//! [reminder](field_reminder) makes the leader send such a write if no client does.
//!
//! A hash's second counter is its earliest deadline, so a hash without expired fields costs nothing
//! extra.

use asofkv_store::{Collection, Deadline, Key, Kind, Member, Version};

use super::{Change, Context, Edit, Manner, Stop};
use crate::system_keys::field_reminder;

fn earliest(kind: Kind, counters: [u64; 2]) -> Option<Deadline> {
    Deadline::from_unix_ms(counters[1] as i64).filter(|_| kind == Kind::Hash)
}

impl Context<'_> {
    /// Returns whether a deadline has passed. A read then waits until log time has passed it too.
    pub(super) fn has_passed(&self, deadline: Option<Deadline>) -> Result<bool, Stop> {
        match deadline.map(Deadline::timestamp) {
            Some(time) if time <= self.now()? && !self.is_replaying => {
                self.require_log_time(time).map(|()| true)
            }
            _ => Ok(false),
        }
    }

    #[inline]
    pub(crate) fn has_expired_fields(&self, version: &Version<'_>) -> Result<bool, Stop> {
        if version.kind() != Some(Kind::Hash) {
            return Ok(false);
        }
        self.has_passed(version.collection_header().and_then(|it| earliest(it.kind, it.counters)))
    }

    /// Returns the fields of a collection that have expired, but are still stored.
    pub(super) fn expired_fields(&self, stored: &Collection) -> Result<Vec<Member>, Stop> {
        let mut expired = Vec::new();
        for field in stored.by_deadline() {
            if !self.has_passed(field.deadline())? {
                break;
            }
            expired.push(field.clone());
            self.before_visiting(expired.len())?;
        }
        Ok(expired)
    }

    pub(crate) fn without_expired_fields(
        &self,
        version: &Version<'_>,
        mut members: Collection,
    ) -> Result<Collection, Stop> {
        if self.has_expired_fields(version)? {
            self.expired_fields(&members)?.iter().for_each(|it| _ = members.remove(it.name()));
        }
        Ok(members)
    }

    /// Makes sure that the leader will look at a hash no later than at its earliest deadline. It
    /// sets the next reminder itself then, so a deadline that moves further away needs no new one.
    pub(super) fn remind_of_earlier_deadline(
        &mut self,
        key: Key<'_>,
        edit: &Edit,
    ) -> Result<(), Stop> {
        let Some(new) = earliest(edit.kind(), edit.counters) else { return Ok(()) };
        let stored = self.get_with_expired_fields(key)?;
        let old = stored.as_ref().and_then(Version::collection_header);
        if old.and_then(|old| earliest(old.kind, old.counters)).is_none_or(|old| new < old) {
            self.set_reminder(key, new)?;
        }
        Ok(())
    }

    fn set_reminder(&mut self, key: Key<'_>, deadline: Deadline) -> Result<(), Stop> {
        let now = Deadline::from_unix_ms(self.now()?.unix_ms() + 1);
        let reminder = field_reminder(key, deadline.max(now.unwrap_or(deadline)));
        if self.get_key(reminder.as_key())?.is_none() {
            self.change(reminder.as_key(), Change::Value(b"", None))?;
        }
        Ok(())
    }

    /// Removes a hash's expired fields, and sets a reminder for its next deadline. Returns whether
    /// that has deleted the hash.
    pub fn remove_expired_fields(&mut self, name: &[u8]) -> Result<bool, Stop> {
        let key = self.key(name);
        if self.get_with_expired_fields(key)?.and_then(|it| it.kind()) != Some(Kind::Hash) {
            return Ok(false);
        }
        let hash = self.edit(name, Kind::Hash)?;
        if hash.is_empty() {
            return self.change_as(key, Change::Delete, Manner::EDIT).map(|_| true);
        } else if let Some(next) = earliest(Kind::Hash, hash.counters) {
            self.set_reminder(key, next)?;
        }
        self.save(name, hash).map(|()| false)
    }
}
