//! Records what a command does to keys, and publishes keyspace notifications.
//!
//! A notification is a message in its write's log entry. So every node delivers the same
//! notifications in the same order, and none is sent for a write that does not commit.

use asofkv_store::{Db, Key, LastWrite, OwnedKey, Timestamp};
use bytes::Bytes;

use super::{Change, Context, Stop};
use crate::system_keys::{EXPIRIES_ANNOUNCED, time_in};
use crate::{EventClass, MessageKind};

pub enum Event {
    /// The name of this event depends on the command that made the change.
    Changed(KeyChange),
    Named(EventClass, &'static str, OwnedKey),
}

pub struct KeyChange {
    pub key: OwnedKey,
    pub is_deletion: bool,
    pub has_deadline: bool,
}

impl Context<'_> {
    #[inline]
    pub(super) fn records_events_of(&self, key: Key<'_>) -> bool {
        self.settings.notifications.is_on() && key.db != Db::SYSTEM
    }

    /// Records an event that the command's name does not imply.
    pub fn note_event(&mut self, class: EventClass, name: &'static str, key: Key<'_>) {
        if self.records_events_of(key) {
            self.events.push(Event::Named(class, name, key.into()));
        }
    }

    /// Records a change that is about to be put in the write set.
    pub(super) fn note_change(&mut self, key: Key<'_>, change: &Change<'_>) -> Result<(), Stop> {
        let (was_alive, is_deletion) =
            (self.get_key(key)?.is_some(), matches!(change, Change::Delete));
        if !was_alive && !is_deletion {
            self.note_unannounced_expiry(key)?;
            self.note_event(EventClass::NewKey, "new", key);
        }
        let has_deadline = match change {
            Change::Value(_, deadline) | Change::Deadline(_, deadline) => deadline.is_some(),
            Change::Members(edit) if edit.has_removed_expired_fields => {
                self.note_event(EventClass::Hash, "hexpired", key);
                edit.deadline.is_some()
            }
            Change::Members(edit) => edit.deadline.is_some(),
            Change::Delete => false,
        };
        if was_alive || !is_deletion {
            self.events.push(Event::Changed(KeyChange {
                key: key.into(),
                is_deletion,
                has_deadline,
            }));
        }
        Ok(())
    }

    /// The leader announces expiries a little after they happen. If a key is written again before
    /// that, the write announces the expiry, so that the two events stay in order.
    fn note_unannounced_expiry(&mut self, key: Key<'_>) -> Result<(), Stop> {
        let is_wanted = self.settings.notifications.has(EventClass::Expired);
        if is_wanted && self.write_set.get(key).is_none() {
            let now = self.now()?;
            let has_expired =
                |last: &LastWrite| last.timestamp < last.dies_at && last.dies_at <= now;
            if let Some(last) = self.last_write(key)?.filter(has_expired)
                && last.dies_at > self.expiries_announced_through()?
            {
                self.note_event(EventClass::Expired, "expired", key);
            }
        }
        Ok(())
    }

    pub fn expiries_announced_through(&self) -> Result<Timestamp, Stop> {
        Ok(time_in(self.get_key(Key::new(Db::SYSTEM, EXPIRIES_ANNOUNCED))?.as_ref()))
    }

    pub fn set_expiries_announced_through(&mut self, time: Timestamp) -> Result<(), Stop> {
        let key = Key::new(Db::SYSTEM, EXPIRIES_ANNOUNCED);
        self.change(key, Change::Value(&time.0.to_be_bytes(), None)).map(drop)
    }

    #[inline]
    pub fn has_events(&self) -> bool {
        !self.events.is_empty()
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.events)
    }

    /// Publishes one notification, if the settings ask for its class.
    pub fn notify(
        &mut self,
        class: EventClass,
        event: &'static str,
        key: Key<'_>,
    ) -> Result<(), Stop> {
        let (wanted, db) = (self.settings.notifications, key.db.number());
        let channel = |kind: &str, suffix: &[u8]| {
            Bytes::from([format!("__{kind}@{db}__:").as_bytes(), suffix].concat())
        };
        if wanted.has(class) && wanted.has(EventClass::Keyspace) {
            self.publish(MessageKind::Notification, channel("keyspace", key.name), event.into())?;
        }
        if wanted.has(class) && wanted.has(EventClass::Keyevent) {
            let name = Bytes::copy_from_slice(key.name);
            self.publish(MessageKind::Notification, channel("keyevent", event.as_bytes()), name)?;
        }
        Ok(())
    }
}
