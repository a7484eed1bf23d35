//! Reads the arguments of a Redis command from left to right.

use std::time::Duration;

use asofkv_store::Db;
use bytes::Bytes;

use crate::time::TimeArg;
use crate::{Refusal, parse_integer};

/// The arguments of a command that are still to be read.
#[derive(Clone, Copy)]
pub struct Args<'a>(pub &'a [Bytes]);

impl<'a> Args<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&mut self) -> Result<&'a Bytes, Refusal> {
        self.0.split_off_first().ok_or(Refusal::SYNTAX)
    }

    pub fn integer(&mut self) -> Result<i64, Refusal> {
        parse_integer(self.bytes()?).ok_or(Refusal::NOT_AN_INTEGER)
    }

    /// Like [`Args::integer`], with another error for a word that is not one.
    pub fn integer_or(&mut self, problem: &'static str) -> Result<i64, Refusal> {
        parse_integer(self.bytes()?).ok_or(Refusal::fixed(problem))
    }

    /// Takes a timeout in milliseconds.
    pub fn timeout(&mut self) -> Result<Duration, Refusal> {
        let millis = self.integer_or("ERR timeout is not an integer or out of range")?;
        let millis =
            u64::try_from(millis).map_err(|_| Refusal::fixed("ERR timeout is negative"))?;
        Ok(Duration::from_millis(millis))
    }

    pub fn time(&mut self) -> Result<TimeArg, Refusal> {
        self.bytes().cloned().map(TimeArg::Text)
    }

    /// Takes an integer that is at least `least`. The caller supplies the error, because Redis
    /// words it differently for each command.
    pub fn at_least(&mut self, least: usize, problem: &'static str) -> Result<usize, Refusal> {
        let number = parse_integer(self.bytes()?).and_then(|number| usize::try_from(number).ok());
        number.filter(|&number| number >= least).ok_or(Refusal::fixed(problem))
    }

    pub fn negatable_integer(&mut self) -> Result<i64, Refusal> {
        Some(self.integer()?).filter(|&number| number != i64::MIN).ok_or(Refusal::fixed(
            "ERR value is out of range, value must between -9223372036854775807 and 9223372036854775807",
        ))
    }

    pub fn db(&mut self) -> Result<Db, Refusal> {
        let number = i32::try_from(self.integer()?).map_err(|_| {
            Refusal::fixed(
                "ERR value is out of range, value must between -2147483648 and 2147483647",
            )
        })?;
        Db::new(number).ok_or(Refusal::fixed("ERR DB index is out of range"))
    }

    /// Takes the next argument if it is this word, in either case.
    pub fn keyword(&mut self, word: &str) -> bool {
        let found = self.0.first().is_some_and(|arg| arg.eq_ignore_ascii_case(word.as_bytes()));
        if found {
            self.0 = &self.0[1..];
        }
        found
    }

    /// Takes the next argument if it is one of these words, and returns what that stands for.
    pub fn choice<T: Copy>(&mut self, words: &[(&str, T)]) -> Option<T> {
        words.iter().find(|(word, _)| self.keyword(word)).map(|&(_, meaning)| meaning)
    }

    pub fn end(&self) -> Result<(), Refusal> {
        if self.is_empty() { Ok(()) } else { Err(Refusal::SYNTAX) }
    }
}
