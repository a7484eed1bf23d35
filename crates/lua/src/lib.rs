//! Runs the scripts of Redis 7.0's `EVAL` in Lua 5.1, within bounds of time and memory.
//!
//! Nothing here knows a command or the store: [`run`] hands each `redis.call` to a [`Host`].
//! Every thread keeps one interpreter, so a short script costs microseconds. All that outlives a
//! run is read-only, so no script leaves anything for the next.
//!
//! - `interpreter` compiles, caches and runs; `sandbox` decides what a script can see.
//! - `budget` ends a script that is out of time or memory, and no `pcall` can prevent that.
//! - `library/` holds what Redis adds to Lua, and replaces those of Lua's own functions that
//!   could run for long without looking at the clock.

#![deny(clippy::unwrap_used, clippy::expect_used)]

mod budget;
mod call;
mod errors;
mod interpreter;
mod library;
mod number;
mod reply;
mod sandbox;

use std::time::Instant;

use bytes::Bytes;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

/// What a script may hold at once, garbage that is not yet collected included.
pub const MEMORY_BYTES: usize = 128 << 20;

/// The reply of a command or of a script.
#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Nil,
    Boolean(bool),
    Integer(i64),
    Double(f64),
    BigNumber(String),
    Bulk(Bytes),
    Verbatim {
        format: [u8; 3],
        text: Bytes,
    },
    Status(String),
    /// The whole text without the leading `-`, such as `ERR syntax error`.
    Error(String),
    Array(Vec<Value>),
    Set(Vec<Value>),
    Map(Vec<(Value, Value)>),
}

/// What a script chose with `redis.setresp`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// The host ends the script, and no `pcall` can catch that. The host keeps the reason.
#[derive(Debug)]
pub struct Halt;

/// Runs the commands of a script. `words` is never empty.
pub trait Host {
    /// The reply is shaped for `protocol`. A failed command is `Ok(Value::Error(..))`.
    fn call(&mut self, words: Vec<Bytes>, protocol: Protocol) -> Result<Value, Halt>;

    /// Answers `redis.acl_check_cmd`. `Err` is the whole text of an error to raise.
    fn permits(&mut self, words: Vec<Bytes>) -> Result<bool, String>;
}

#[derive(Clone, Copy)]
pub struct Script<'a> {
    /// The [`sha1_hex`] of `source`, under which the compiled script is cached.
    pub sha: &'a str,
    /// A first line that begins with `#!` is skipped.
    pub source: &'a [u8],
}

/// Why a script has no reply of its own.
#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    /// The whole text of the error.
    Compile(String),
    Halted,
    OutOfTime,
    OutOfMemory,
}

pub fn sha1_hex(bytes: &[u8]) -> String {
    let hash = digest(&SHA1_FOR_LEGACY_USE_ONLY, bytes);
    let nibbles = hash.as_ref().iter().flat_map(|byte| [byte >> 4, byte & 15]);
    nibbles.filter_map(|nibble| char::from_digit(nibble.into(), 16)).collect()
}

/// Compiles a script without running it.
pub fn check(source: &[u8]) -> Result<(), Failure> {
    interpreter::with(|interpreter| interpreter.compile(source).map(drop))
}

/// Runs a script. An error that it raises and does not catch is `Ok(Value::Error(..))`.
pub fn run(
    script: Script<'_>,
    keys: &[Bytes],
    args: &[Bytes],
    deadline: Instant,
    host: &mut dyn Host,
) -> Result<Value, Failure> {
    interpreter::with(|interpreter| interpreter.run(script, keys, args, deadline, host))
}
