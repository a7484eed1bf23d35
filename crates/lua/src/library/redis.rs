//! The `redis` table that scripts use: `redis.call`, `redis.pcall` and the helper functions.

use bytes::Bytes;
use mlua::{Error, Result, Value as LuaValue};

use super::Library;
use crate::call::Call;
use crate::reply::{self, tagged};
use crate::{Failure, Halt, Protocol, Value, current_host, errors, number, sha1_hex};

const CONSTANTS: [(&str, i32); 10] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", 3),
    ("REDIS_VERSION_NUM", 0x07_04_00),
];
const BAD_HELPER_CALL: &str = "ERR wrong number or type of arguments";

pub(super) fn install(redis: &Library<'_>) -> Result<()> {
    CONSTANTS.into_iter().try_for_each(|(name, value)| redis.table.set(name, value))?;
    redis.table.set("REDIS_VERSION", "7.4.0")?;
    redis.add("acl_check_cmd", acl_check_cmd)?;
    redis.add("breakpoint", |_| Ok(false))?;
    redis.add("call", call)?;
    redis.add("debug", |_| Ok(()))?;
    redis.add("error_reply", error_reply)?;
    redis.add("log", log)?;
    redis.add("pcall", pcall)?;
    redis.add("replicate_commands", |_| Ok(true))?;
    redis.add("set_repl", set_repl)?;
    redis.add("setresp", set_resp)?;
    redis.add("sha1hex", sha1)?;
    redis.add("status_reply", status_reply)
}

fn call(call: &Call<'_>) -> Result<LuaValue> {
    match command(call)? {
        Value::Error(text) => Err(raise(call, &text)),
        reply => reply::to_lua(call.lua, call.run, reply),
    }
}

fn pcall(call: &Call<'_>) -> Result<LuaValue> {
    reply::to_lua(call.lua, call.run, command(call)?)
}

fn acl_check_cmd(call: &Call<'_>) -> Result<LuaValue> {
    let permitted = words(call)?
        .map_err(String::from)
        .and_then(|words| current_host::with(|host| host.permits(words)));
    permitted.map(LuaValue::Boolean).map_err(|text| raise(call, &text))
}

fn command(call: &Call<'_>) -> Result<Value> {
    match words(call)? {
        Ok(words) => current_host::with(|host| host.call(words, call.run.options.get().protocol))
            .map_err(|Halt| call.run.budget.fail(Failure::Halted)),
        Err(text) => Ok(Value::Error(text.into())),
    }
}

/// Converts the arguments to a command. The inner error is one that `redis.pcall` returns to the
/// script instead of raising it.
fn words(call: &Call<'_>) -> Result<std::result::Result<Vec<Bytes>, &'static str>> {
    if call.args.is_empty() {
        return Ok(Err("ERR Please specify at least one argument for this redis lib call"));
    }
    let strings = call.args.iter().filter_map(LuaValue::as_string);
    call.run.budget.check_memory(call.lua, strings.map(|text| text.as_bytes().len()).sum())?;
    let words = call.args.iter().map(|arg| match arg {
        LuaValue::String(text) => Some(Bytes::copy_from_slice(&text.as_bytes())),
        other => number::of(other).map(|number| number::format(number, 17).into()),
    });
    let words: Option<_> = words.collect();
    Ok(words.ok_or("ERR Lua redis lib command arguments must be strings or integers"))
}

pub(super) fn raise(call: &Call<'_>, text: &str) -> Error {
    tagged(call.lua, "err", text).map_or_else(|error| error, |table| errors::throw(call.lua, table))
}

/// Implements `redis.error_reply`. A message of one word has no error code, so it gets `ERR`.
fn error_reply(call: &Call<'_>) -> Result<LuaValue> {
    let (LuaValue::String(text), 1) = (call.arg(1), call.args.len()) else {
        return tagged(call.lua, "err", BAD_HELPER_CALL);
    };
    let text = text.as_bytes();
    let text = text.strip_prefix(b"-").unwrap_or(&text);
    let (code, mut message) = match memchr::memchr(b' ', text) {
        Some(space) => (&text[..space], &text[space + 1..]),
        None => (&b"ERR"[..], text),
    };
    while let [b'\r' | b'\n', rest @ ..] | [rest @ .., b'\r' | b'\n'] = message {
        message = rest;
    }
    let mut whole = call.buffer();
    [code, b" ", message].into_iter().try_for_each(|part| whole.push(part))?;
    tagged(call.lua, "err", whole.finish()?)
}

fn status_reply(call: &Call<'_>) -> Result<LuaValue> {
    match (call.arg(1), call.args.len()) {
        (LuaValue::String(text), 1) => tagged(call.lua, "ok", text),
        _ => tagged(call.lua, "err", BAD_HELPER_CALL),
    }
}

fn sha1(call: &Call<'_>) -> Result<String> {
    if call.args.len() != 1 {
        return Err(raise(call, "ERR wrong number of arguments"));
    }
    let text = call.lua.coerce_string(call.arg(1).clone())?.map(|text| text.as_bytes());
    Ok(sha1_hex(text.as_deref().unwrap_or_default()))
}

fn set_resp(call: &Call<'_>) -> Result<()> {
    let protocol = match (call.args.len(), call.integer(1)) {
        (1, Ok(2)) => Protocol::Resp2,
        (1, Ok(3)) => Protocol::Resp3,
        (1, _) => return Err(raise(call, "ERR RESP version must be 2 or 3.")),
        _ => return Err(raise(call, "ERR redis.setresp() requires one argument.")),
    };
    call.update_options(|options| options.protocol = protocol);
    Ok(())
}

/// Validates the arguments but logs nothing, so that clients cannot fill a node's log.
fn log(call: &Call<'_>) -> Result<()> {
    let text = match (call.args.len(), call.integer(1)) {
        (..2, _) => "ERR redis.log() requires two arguments or more.",
        (_, Err(_)) => "ERR First argument must be a number (log level).",
        (_, Ok(0..=3)) => return Ok(()),
        _ => "ERR Invalid debug level.",
    };
    Err(raise(call, text))
}

/// Validates the argument but has no effect, because every write is replicated.
fn set_repl(call: &Call<'_>) -> Result<()> {
    let text = match (call.args.len(), call.integer(1).unwrap_or(0)) {
        (1, 0..=3) => return Ok(()),
        (1, _) => {
            "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE."
        }
        _ => "ERR redis.set_repl() requires two arguments.",
    };
    Err(raise(call, text))
}
