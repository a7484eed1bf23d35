//! Passes errors between Rust and Lua.
//!
//! A Rust function can raise only an opaque object. All code that catches errors converts them with
//! [`caught`], so a script sees the same strings and tables as it would in Redis.

use mlua::{Error, Lua, Result, Value as LuaValue};

use crate::budget::Budget;
use crate::{Failure, reply};

pub const SCRIPT_CHUNK: &str = "@user_script";
pub const FUNCTION_CHUNK: &str = "@user_function";
pub const SANDBOX_CHUNK: &str = "=sandbox";
/// The registry key that holds a raised value between `throw` and `caught`.
const THROWN: &str = "thrown";

/// Raises any Lua value.
pub fn throw(lua: &Lua, value: LuaValue) -> Error {
    lua.set_named_registry_value(THROWN, value).err().unwrap_or_else(|| Error::external(THROWN))
}

/// Returns the Lua value that was raised. Fails if the error is one that scripts may not catch.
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

/// Returns the position of the running function's caller, like `user_script:3: `. The result is
/// empty if the caller is not Lua code.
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

/// Returns the line that the user's code in `chunk` is executing.
pub fn current_line(lua: &Lua, chunk: &str) -> Option<usize> {
    let line_at = |level| {
        lua.inspect_stack(level, |frame| {
            frame.current_line().filter(|_| frame.source().source.as_deref() == Some(chunk))
        })?
    };
    (1..32).find_map(line_at)
}

/// Returns the text of a raised value, starting with its error code.
pub fn message(error: &LuaValue) -> Result<String> {
    Ok(match error {
        LuaValue::Table(table) => match table.raw_get("err")? {
            LuaValue::String(text) => reply::one_line(&text.as_bytes()),
            _ => "ERR unknown error".into(),
        },
        LuaValue::String(text) => format!("ERR {}", reply::one_line(&text.as_bytes())),
        other => format!("ERR {}", other.to_string()?),
    })
}
