//! What a request has written so far. However often it writes a key, it makes one version of it.

use asofkv_store::{Db, Deadline, Fields, Key, Op, OwnedKey, Timestamp, Version, VersionNumber};
use indexmap::IndexMap;

use crate::Author;

/// A key as the request found it.
#[derive(Clone, Copy)]
pub struct Before {
    pub next_number: VersionNumber,
    /// `None` unless it is alive.
    pub created_at: Option<Timestamp>,
    pub deadline: Option<Deadline>,
}

pub enum Change<'a> {
    Value(&'a [u8], Option<Deadline>),
    /// The value is the one that the key already has.
    Deadline(&'a [u8], Option<Deadline>),
    Delete,
}

pub struct Draft {
    pub before: Before,
    pub version: Version<'static>,
    value_written: bool,
}

impl Draft {
    fn changes_anything(&self) -> bool {
        if self.version.is_tombstone() {
            self.before.created_at.is_some()
        } else {
            self.value_written || self.version.deadline != self.before.deadline
        }
    }
}

pub struct Drafts<'a> {
    author: &'a Author,
    time: Timestamp,
    by_key: IndexMap<OwnedKey, Draft, ahash::RandomState>,
    flushed: [bool; Db::COUNT],
    bytes: usize,
}

impl<'a> Drafts<'a> {
    pub fn new(author: &'a Author, time: Timestamp) -> Self {
        Self { author, time, by_key: IndexMap::default(), flushed: [false; Db::COUNT], bytes: 0 }
    }

    pub fn get(&self, key: Key<'_>) -> Option<&Draft> {
        self.by_key.get(&key)
    }

    pub fn in_db(&self, db: Db) -> impl Iterator<Item = (&OwnedKey, &Draft)> {
        self.by_key.iter().filter(move |(key, _)| key.as_key().db == db)
    }

    pub fn is_flushed(&self, db: Db) -> bool {
        self.flushed[db.index()]
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn set(&mut self, key: Key<'_>, before: Before, change: Change<'_>) {
        let value_written = matches!(change, Change::Value(..))
            || self.get(key).is_some_and(|draft| draft.value_written);
        let (op, value, deadline) = match change {
            Change::Delete => (Op::Del, None, None),
            Change::Deadline(value, None) if !value_written => (Op::Persist, Some(value), None),
            Change::Deadline(value, at) if !value_written => (Op::Expire, Some(value), at),
            Change::Value(value, at) | Change::Deadline(value, at) => (Op::Set, Some(value), at),
        };
        let version = self.version(Fields {
            number: before.next_number,
            created_at: before.created_at,
            op,
            value,
            deadline,
            ..Fields::default()
        });
        let draft = Draft { before, version, value_written };
        let replaced = if draft.changes_anything() {
            self.bytes += key.name.len() + draft.version.record().len();
            self.by_key.insert(key.into(), draft)
        } else {
            self.by_key.swap_remove(&key)
        };
        self.bytes -= replaced.map_or(0, |old| key.name.len() + old.version.record().len());
    }

    pub fn flush(&mut self, db: Db) {
        self.flushed[db.index()] = true;
        let alive = self.in_db(db).filter(|(_, draft)| !draft.version.is_tombstone());
        let alive: Vec<_> = alive.map(|(key, draft)| (key.clone(), draft.before)).collect();
        for (key, before) in alive {
            self.set(key.as_key(), before, Change::Delete);
        }
    }

    /// For each flushed database, the tombstone for the keys that have no draft.
    pub fn flushes(&self) -> Vec<(Db, Version<'static>)> {
        let tombstone = || self.version(Fields { op: Op::Del, ..Fields::default() });
        Db::all().filter(|&db| self.is_flushed(db)).map(|db| (db, tombstone())).collect()
    }

    pub fn into_versions(self) -> Vec<(OwnedKey, Version<'static>)> {
        self.by_key.into_iter().map(|(key, draft)| (key, draft.version)).collect()
    }

    fn version(&self, fields: Fields<'_>) -> Version<'static> {
        let Author { writer, user, is_feed, .. } = self.author;
        let op = if *is_feed { Op::Cdc } else { fields.op };
        Version::new(self.time, Fields { op, writer, user, ..fields })
    }
}
