//! The write set: what a request has written so far. A request makes one version of a key, however
//! often it writes that key.

use std::hash::BuildHasherDefault;

use asofkv_store::{Collection, Db, Deadline, Fields, Key, Op, OwnedKey, Timestamp};
use asofkv_store::{Marks, Method, Salt, Version, VersionNumber, chunks};
use indexmap::IndexMap;

use super::{Edit, Manner};
use crate::{Author, Message, NewVersion, Outcome, Reply};

/// The state of a key before the request.
#[derive(Clone, Copy)]
pub struct Before {
    pub next_number: VersionNumber,
    /// It is `None` unless the key was alive.
    pub created_at: Option<Timestamp>,
    pub deadline: Option<Deadline>,
}

impl Before {
    fn end_of_life(self) -> Timestamp {
        let if_alive = self.deadline.map_or(Timestamp::NEVER, Deadline::timestamp);
        if self.created_at.is_some() { if_alive } else { Timestamp::ZERO }
    }
}

pub enum Change<'a> {
    Value(&'a [u8], Option<Deadline>),
    /// Changes only the deadline. The value given is the key's current one.
    Deadline(&'a [u8], Option<Deadline>),
    Members(Edit),
    Delete,
}

/// The request's write to one key.
pub struct KeyWrite {
    pub before: Before,
    /// For a collection, this version has no list of changes until the request ends.
    pub version: Version<'static>,
    edit: Option<Box<Edit>>,
    value_written: bool,
    manner: Manner,
}

impl KeyWrite {
    pub fn members(&self) -> Option<&Collection> {
        self.edit.as_deref().map(|edit| &**edit)
    }

    fn bytes(&self, key: Key<'_>) -> usize {
        let members = self.edit.as_ref().map_or(0, |edit| edit.bytes(key.name.len()));
        key.name.len() + self.version.record().len() + members
    }

    fn changes_anything(&self) -> bool {
        if self.version.is_tombstone() {
            self.before.created_at.is_some() || self.manner.method == Some(Method::Erasure)
        } else {
            self.value_written || self.version.deadline != self.before.deadline
        }
    }
}

pub struct WriteSet<'a> {
    author: &'a Author,
    time: Timestamp,
    /// The hasher uses the process-wide random seed. Every read creates a write set too, so seeding
    /// a new hasher each time would be costly.
    by_key: IndexMap<OwnedKey, KeyWrite, BuildHasherDefault<ahash::AHasher>>,
    flushed: [bool; Db::COUNT + 1],
    messages: Vec<Message>,
    bytes: usize,
    /// Whether new versions get the operation `HEAL`, which marks a revert.
    pub is_healing: bool,
    /// The note for the versions of an undo.
    pub undo_note: Vec<u8>,
    /// Whether the versions of clients' keys get [`Marks`].
    has_marks: bool,
}

impl<'a> WriteSet<'a> {
    pub fn new(author: &'a Author, time: Timestamp, has_marks: bool) -> Self {
        let (by_key, flushed, messages, bytes, is_healing, undo_note) = Default::default();
        Self { author, time, by_key, flushed, messages, bytes, is_healing, undo_note, has_marks }
    }

    pub fn get(&self, key: Key<'_>) -> Option<&KeyWrite> {
        self.by_key.get(&key)
    }

    pub fn in_db(&self, db: Db) -> impl Iterator<Item = (&OwnedKey, &KeyWrite)> {
        self.by_key.iter().filter(move |(key, _)| key.as_key().db == db)
    }

    pub fn is_flushed(&self, db: Db) -> bool {
        self.flushed[db.index()]
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn set(&mut self, key: Key<'_>, before: Before, change: Change<'_>, mut manner: Manner) {
        let (mut earlier_edit, mut value_written) = (None, false);
        if let Some(earlier) = self.by_key.get_mut(&key) {
            self.bytes -= earlier.bytes(key);
            (earlier_edit, value_written) = (earlier.edit.take(), earlier.value_written);
            manner = earlier.manner.followed_by(manner);
        }
        value_written |= matches!(change, Change::Value(..));
        let (mut summary, mut edit) = (None, None);
        let (value, deadline) = match change {
            Change::Delete => (None, None),
            Change::Value(value, at) | Change::Deadline(value, at) => (Some(value), at),
            Change::Members(members) => {
                let edit = edit.insert(Box::new(members));
                edit.follow(earlier_edit.map(|earlier| *earlier));
                value_written = edit.writes_members();
                (Some(&summary.insert(edit.summary(self.time))[..]), edit.deadline)
            }
        };
        let new = if edit.is_some() { Version::with_members } else { Version::marked };
        let version = self.version(
            new,
            Fields {
                number: before.next_number,
                created_at: before.created_at,
                op: if value.is_some() { op_for(value_written, deadline) } else { Op::Del },
                kind: edit.as_ref().map(|edit| edit.kind()).unwrap_or_default(),
                value,
                deadline,
                ..Fields::default()
            },
            self.marks(key, manner, edit.as_deref()),
        );
        let write = KeyWrite { before, version, edit, value_written, manner };
        if write.changes_anything() {
            self.bytes += write.bytes(key);
            self.by_key.insert(key.into(), write);
        } else {
            self.by_key.swap_remove(&key);
        }
    }

    fn marks(&self, key: Key<'_>, manner: Manner, edit: Option<&Edit>) -> Marks<'_> {
        if !self.has_marks || key.db == Db::SYSTEM {
            return Marks::default();
        }
        let continued = edit.filter(|edit| !edit.is_new());
        Marks {
            method: manner.method.unwrap_or(Method::Edit),
            sets_deadline: manner.sets_deadline,
            salt: continued.map_or_else(|| Some(Salt(rand::random())), |edit| edit.salt),
            note: &self.undo_note,
        }
    }

    pub fn publish(&mut self, message: Message) {
        self.bytes += size_of::<Message>() + message.channel.len() + message.payload.len();
        self.messages.push(message);
    }

    pub fn flush(&mut self, db: Db) {
        self.flushed[db.index()] = true;
        let alive = self.in_db(db).filter(|(_, write)| !write.version.is_tombstone());
        let alive: Vec<_> = alive.map(|(key, write)| (key.clone(), write.before)).collect();
        for (key, before) in alive {
            self.set(key.as_key(), before, Change::Delete, Manner::REPLACE);
        }
    }

    pub fn into_outcome(self, reply: Reply) -> asofkv_store::Result<Outcome> {
        let deletion = Fields { op: Op::Del, ..Fields::default() };
        let tombstone = || self.version(Version::marked, deletion, Marks::default());
        let flushed = Db::all().filter(|&db| self.is_flushed(db));
        let flushes = flushed.map(|db| (db, tombstone())).collect();
        let (mut versions, mut collections) = (Vec::with_capacity(self.by_key.len()), Vec::new());
        for (key, KeyWrite { before, mut version, edit, .. }) in self.by_key {
            let mut chunks = Vec::new();
            if let Some(edit) = edit {
                let (value, has_changes) = edit.value(self.time, self.has_marks);
                if !has_changes && edit.deadline == before.deadline {
                    continue;
                }
                let op = match version.op {
                    Op::Cdc | Op::Heal => version.op,
                    _ => op_for(has_changes, edit.deadline),
                };
                version = Version::with_members(
                    self.time,
                    Fields { op, value: Some(&value), ..version.fields() },
                    version.marks(),
                );
                if let Some(header) = version.members_header().filter(|_| version.is_chunked()) {
                    chunks::encode_new(&header, &mut chunks, |name| Ok(edit.get(name)))?;
                }
                collections.push((key.clone(), Collection::clone(&edit)));
            }
            versions.push(NewVersion {
                key,
                version,
                previous_end: before.end_of_life(),
                chunks,
                staged_part: None,
            });
        }
        let largest = collections.iter().map(|(_, members)| members.ram_bytes()).max();
        let (messages, largest_collection_bytes) = (self.messages, largest.unwrap_or(0));
        Ok(Outcome {
            versions,
            collections,
            flushes,
            messages,
            largest_collection_bytes,
            ..Outcome::only(reply)
        })
    }

    fn version(
        &self,
        new: fn(Timestamp, Fields<'_>, Marks<'_>) -> Version<'static>,
        fields: Fields<'_>,
        marks: Marks<'_>,
    ) -> Version<'static> {
        let Author { writer, user, is_feed, .. } = self.author;
        let op = match () {
            () if self.is_healing => Op::Heal,
            () if *is_feed && marks.method != Method::Erasure => Op::Cdc,
            () => fields.op,
        };
        new(self.time, Fields { op, writer, user, ..fields }, marks)
    }
}

fn op_for(value_written: bool, deadline: Option<Deadline>) -> Op {
    match deadline {
        _ if value_written => Op::Set,
        Some(_) => Op::Expire,
        None => Op::Persist,
    }
}
