//! Runs the scripts of Redis 7's `EVAL` and the functions of its `FCALL` in Lua 5.1, with limits on
//! time and memory.
//!
//! This crate knows nothing about commands or the store: [`run`] passes each `redis.call` to a
//! [`Host`]. Every thread reuses one interpreter, so a short script costs microseconds. Everything
//! that outlives a run is read-only, so one script cannot affect the next.
//!
//! A function library is checked with [`inspect_library`] and used with [`call_function`]. Its
//! local variables are the one thing that a run can change for a later one. Only that library sees
//! them, each thread has its own copy, and they may be reset between any two calls.
//!
//! - `interpreter/` compiles, caches and runs scripts and function libraries, and `sandbox` decides
//!   what they can see.
//! - `metadata` parses the first line of a function library, and `registrations` holds the
//!   functions that it registers.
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
mod metadata;
mod number;
mod registrations;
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

/// What loading a library's source has registered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Library {
    pub name: String,
    /// The functions in the order of their registration. There is at least one. As in Redis, two
    /// names may differ only in case.
    pub functions: Vec<Function>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Function {
    pub name: String,
    pub description: Option<Bytes>,
    /// Flags such as `no-writes`, in the order in which Redis lists them. The host is responsible
    /// for enforcing them.
    pub flags: Vec<&'static str>,
}

/// Why a script did not produce a reply.
#[derive(Debug, PartialEq, Eq)]
pub enum Failure {
    /// The script does not compile, or the library does not load. This holds the full text of the
    /// error reply.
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

/// Parses the `#!lua name=...` line, and runs the source with `redis.register_function`. Every
/// error of the library is a [`Failure::Compile`]. Exceeding a limit is the same failure as for a
/// script.
pub fn inspect_library(source: &[u8], deadline: Instant) -> Result<Library, Failure> {
    let name = metadata::library_name(source).map_err(Failure::Compile)?;
    let functions = interpreter::with(|interpreter| interpreter.inspect(source, deadline))?;
    Ok(Library { name, functions })
}

/// Calls the function with exactly this `name` in a library that [`inspect_library`] has accepted.
/// If this thread has not cached the library, it is loaded first, within the same deadline. An
/// error that the function raises and does not catch is `Ok(Value::Error(..))`.
pub fn call_function(
    library: Script<'_>,
    name: &str,
    keys: &[Bytes],
    args: &[Bytes],
    deadline: Instant,
    host: &mut dyn Host,
) -> Result<Value, Failure> {
    interpreter::with(|interpreter| interpreter.call(library, name, keys, args, deadline, host))
}
