//! How errors cross between Rust and Lua.
//!
//! A Rust function can raise only an opaque object. Whatever catches errors passes them through
//! [`caught`], so a script sees the strings and tables that it would see in Redis.

use mlua::{Error, Lua, Result, Value as LuaValue};

use crate::budget::Budget;
use crate::{Failure, reply};

pub const SCRIPT_CHUNK: &str = "@user_script";
pub const SANDBOX_CHUNK: &str = "=sandbox";
/// Where a value waits in the registry between `throw` and `caught`.
const THROWN: &str = "thrown";

/// Raises any Lua value.
pub fn throw(lua: &Lua, value: LuaValue) -> Error {
    lua.set_named_registry_value(THROWN, value).err().unwrap_or_else(|| Error::external(THROWN))
}

/// The value that was raised. Fails if the error is one that no script may catch.
pub fn caught(lua: &Lua, budget: &Budget, error: LuaValue) -> Result<LuaValue> {
    budget.check()?;
    match error {
        LuaValue::String(text) if text == "not enough memory" => {
            Err(budget.fail(Failure::OutOfMemory))
        }
        LuaValue::Error(error) => match root_cause(&error) {
            Error::MemoryError(_) => Err(budget.fail(Failure::OutOfMemory)),
            Error::ExternalError(_) => lua.named_registry_value(THROWN),
            Error::RuntimeError(text) => lua.pack(text.as_str()),
            other => lua.pack(other.to_string()),
        },
        other => Ok(other),
    }
}

pub fn root_cause(error: &Error) -> &Error {
    match error {
        Error::CallbackError { cause, .. } | Error::BadArgument { cause, .. } => root_cause(cause),
        other => other,
    }
}

/// `user_script:3: ` for the caller of the running function, or nothing if that is not Lua code.
pub fn position(lua: &Lua) -> String {
    let outside_sandbox = |level| {
        lua.inspect_stack(level, |frame| {
            let source = frame.source();
            (source.source.as_deref() != Some(SANDBOX_CHUNK))
                .then(|| Some(format!("{}:{}: ", source.short_src?, frame.current_line()?)))
        })?
    };
    (1..=2).find_map(outside_sandbox).flatten().unwrap_or_default()
}

/// The line that the script is at.
pub fn script_line(lua: &Lua) -> Option<usize> {
    let line_at = |level| {
        lua.inspect_stack(level, |frame| {
            frame.current_line().filter(|_| frame.source().source.as_deref() == Some(SCRIPT_CHUNK))
        })?
    };
    (1..32).find_map(line_at)
}

/// The reply to a script that raised `error`.
pub fn describe(error: &LuaValue, sha: &str, line: Option<usize>) -> Result<String> {
    let text = match error {
        LuaValue::Table(table) => match table.raw_get("err")? {
            LuaValue::String(text) => reply::one_line(&text.as_bytes()),
            _ => "ERR unknown error".into(),
        },
        LuaValue::String(text) => format!("ERR {}", reply::one_line(&text.as_bytes())),
        other => format!("ERR {}", other.to_string()?),
    };
    // A tail call into the sandbox's own Lua leaves no frame of the script behind.
    Ok(format!("{text} script: {sha}, on {SCRIPT_CHUNK}:{}.", line.unwrap_or(1)))
}
