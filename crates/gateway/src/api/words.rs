//! From the fields of a call to the words of a command.

use asofkv_commands::time::format_time;
use asofkv_commands::{Body, Command, Refusal, limits};
use asofkv_store::{Db, Timestamp};
use bytes::Bytes;

use super::pb;

pub type Planned<T> = Result<T, Refusal>;

/// A command in the making.
pub struct Words(pub Vec<Bytes>);

pub trait Word {
    fn word(self) -> Bytes;
}

impl Word for &'static str {
    fn word(self) -> Bytes {
        self.into()
    }
}

impl Word for &Bytes {
    fn word(self) -> Bytes {
        self.clone()
    }
}

impl Words {
    pub fn of(name: &'static str) -> Self {
        Self(Vec::with_capacity(6)).and(name)
    }

    pub fn and(mut self, word: impl Word) -> Self {
        self.0.push(word.word());
        self
    }

    pub fn show(self, word: impl ToString) -> Self {
        self.and(&Bytes::from(word.to_string()))
    }

    pub fn option(self, name: &'static str, value: Option<Bytes>) -> Self {
        value.iter().fold(self, |words, value| words.and(name).and(value))
    }

    pub fn switch(self, name: &'static str, is_on: bool) -> Self {
        if is_on { self.and(name) } else { self }
    }

    /// The checks of RESP's parser come first, so that no oversized word reaches the log.
    pub fn checked(self) -> Planned<Vec<Bytes>> {
        if self.0.iter().any(|word| word.len() > limits::VALUE_BYTES) {
            return Err(Refusal::fixed("ERR a value is limited to 16 MiB"));
        }
        Ok(self.0)
    }

    pub fn command(self, db: u32) -> Planned<Command> {
        Command::internal(database(db)?, self.checked()?)
    }

    /// For a command whose key the table cannot see.
    pub fn command_on(self, db: u32, key: &Bytes) -> Planned<Command> {
        Words::of("entry").and(key).command(db).and_then(|_| self.command(db))
    }

    pub fn single(self, db: u32) -> Planned<Body> {
        self.command(db).map(Body::Single)
    }
}

/// A time of a call or, on a later page, the instant that its cursor has kept.
pub fn kept_or(kept: Option<&u64>, time: &Option<pb::Time>) -> Planned<Option<Bytes>> {
    kept.map_or_else(|| time_word(time), |&nanos| Ok(Some(format_time(Timestamp(nanos)).into())))
}

pub fn time_word(time: &Option<pb::Time>) -> Planned<Option<Bytes>> {
    time.as_ref().map(spell).transpose()
}

pub fn spell(time: &pb::Time) -> Planned<Bytes> {
    Ok(match time.time.as_ref().ok_or_else(|| missing("the value of a time"))? {
        pb::time::Time::UnixNanos(nanos) => format_time(Timestamp(*nanos)).into(),
        // An empty word would pass for no time at all.
        pb::time::Time::Text(text) if text.is_empty() => {
            return Err(missing("the value of a time"));
        }
        pb::time::Time::Text(text) => text.clone().into(),
    })
}

pub fn database(number: u32) -> Planned<Db> {
    Db::new(number).ok_or(Refusal::fixed("ERR DB index is out of range; there are 16, from 0"))
}

pub fn missing(what: &str) -> Refusal {
    Refusal::new(format!("ERR the request lacks {what}"))
}
