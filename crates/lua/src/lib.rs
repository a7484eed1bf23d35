//! Runs the scripts of Redis 7.0's `EVAL` in Lua 5.1, with limits on time and memory.
//!
//! This crate knows nothing about commands or the store: [`run`] passes each `redis.call` to a
//! [`Host`]. Every thread reuses one interpreter, so a short script costs microseconds. Everything
//! that outlives a run is read-only, so one script cannot affect the next.
//!
//! - `interpreter` compiles, caches and runs scripts, and `sandbox` decides what they can see.
//! - `budget` ends a script that is out of time or memory. No `pcall` can prevent that.
//! - `library/` holds what Redis adds to Lua. It also replaces the standard functions that could
//!   run for a long time without checking the deadline.

#![deny(clippy::unwrap_used, clippy::expect_used)]

mod budget;
mod call;
mod current_host;
mod errors;
mod interpreter;
mod library;
mod number;
mod reply;
mod run_state;
mod sandbox;

use std::time::Instant;

use bytes::Bytes;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

/// A script's memory limit. Garbage that Lua has not yet collected counts towards it.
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

/// The protocol version that a script chose with `redis.setresp`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2,
    Resp3,
}

/// Returned by a [`Host`] to end the script. No `pcall` can catch it. The host is responsible for
/// remembering the reason.
#[derive(Debug)]
pub struct Halt;

/// Runs the commands that a script calls. `words` is a command's name and arguments, and is never
/// empty.
pub trait Host {
    /// Runs a command and returns its reply in the types of `protocol`. A failed command returns
    /// `Ok(Value::Error(..))`.
    fn call(&mut self, words: Vec<Bytes>, protocol: Protocol) -> Result<Value, Halt>;

    /// Implements `redis.acl_check_cmd`. An `Err` holds the full text of an error to raise.
    fn permits(&mut self, words: Vec<Bytes>) -> Result<bool, String>;
}

#[derive(Clone, Copy)]
pub struct Script<'a> {
    /// The [`sha1_hex`] of `source`, under which the compiled script is cached.
    pub sha: &'a str,
    /// A first line that begins with `#!` is skipped.
    pub source: &'a [u8],
}

/// Why a script did not produce a reply.
#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    /// The script does not compile. This holds the full text of the error reply.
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
