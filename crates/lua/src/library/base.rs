//! Safe replacements for some of Lua's global functions, and the Rust helpers of `sandbox.lua`.

use mlua::{Error, Function, LuaString, Result, Table, Value as LuaValue};

use super::Library;
use crate::call::Call;
use crate::sandbox::{self, READ_ONLY};
use crate::{errors, number};

/// The size limit for `load` and `loadstring`. The compiler cannot be interrupted, and takes
/// quadratic time on some inputs.
const LOADED_BYTES: usize = 64 << 10;
/// The most values that `unpack` can return: Lua's `LUAI_MAXCSTACK` minus its three arguments.
const UNPACKED_VALUES: i64 = 7997;

pub(super) fn install(globals: &Library<'_>, private: &Library<'_>) -> Result<()> {
    globals.add("collectgarbage", collect_garbage)?;
    globals.add("load", load)?;
    globals.add("loadstring", |call| {
        let source = call.string(1)?;
        compile(call, &source.as_bytes(), &source.as_bytes())
    })?;
    globals.add("rawset", raw_set)?;
    private.add("caught", |call| call.caught(call.arg(1).clone()))?;
    private.add("note_line", |call| note_line(call, errors::SCRIPT_CHUNK))?;
    private.add("note_function_line", |call| note_line(call, errors::FUNCTION_CHUNK))?;
    private.add("refuse_read", |call| Err::<(), _>(unknown_global(call)))?;
    private.add("refuse_write", |call| Err::<(), _>(call.error(READ_ONLY)))?;
    private.add("unpack", unpack_range)
}

fn note_line(call: &Call<'_>, chunk: &str) -> Result<()> {
    call.run.failed_line.set(errors::current_line(call.lua, chunk));
    Ok(())
}

fn unknown_global(call: &Call<'_>) -> Error {
    let Ok(name) = call.string(2) else {
        return call.error("Second argument to luaProtectedTableError must be a string or number");
    };
    let name = crate::reply::one_line(&name.as_bytes());
    call.error(format_args!("Script attempted to access nonexistent global variable '{name}'"))
}

/// Implements `collectgarbage`. Options that tune the collector are ignored, because their effect
/// would outlast the script.
fn collect_garbage(call: &Call<'_>) -> Result<LuaValue> {
    let option = if call.arg(1).is_nil() { None } else { Some(call.string(1)?) };
    match option.as_ref().map(LuaString::as_bytes).as_deref().unwrap_or(b"collect") {
        b"collect" => call.lua.gc_collect().map(|()| LuaValue::Integer(0)),
        b"count" => Ok(LuaValue::Number(call.lua.used_memory() as f64 / 1024.0)),
        b"step" => call.lua.gc_step().map(LuaValue::Boolean),
        b"stop" | b"restart" => Ok(LuaValue::Integer(0)),
        b"setpause" | b"setstepmul" => Ok(LuaValue::Integer(200)),
        other => {
            let other = crate::reply::one_line(other);
            Err(call.bad_argument(1, format_args!("invalid option '{other}'")))
        }
    }
}

type Compiled = (Option<Function>, Option<String>);

fn load(call: &Call<'_>) -> Result<Compiled> {
    let reader = call.arg(1).as_function().ok_or_else(|| call.expected(1, "function"))?;
    let mut source = call.buffer();
    while source.len() <= LOADED_BYTES {
        match call.lua.coerce_string(call.invoke(reader, ())?)? {
            Some(piece) if !piece.as_bytes().is_empty() => source.push(piece.as_bytes())?,
            _ => break,
        }
    }
    compile(call, &source, b"=(load)")
}

fn compile(call: &Call<'_>, source: &[u8], default_name: &[u8]) -> Result<Compiled> {
    if source.len() > LOADED_BYTES {
        return Ok((None, Some("the chunk is larger than 64 KiB".into())));
    }
    let given_name = call.arg(2).as_string().map(LuaString::as_bytes);
    let name = crate::reply::one_line(given_name.as_deref().unwrap_or(default_name));
    match sandbox::compile(call.lua, source, &name) {
        Ok(function) => Ok((Some(function), None)),
        Err(Error::SyntaxError { message, .. }) => Ok((None, Some(message))),
        Err(error) => Err(error),
    }
}

/// Returns the first argument as a table, unless it is read-only. Functions that bypass metatables
/// must check this.
pub fn writable<'a>(call: &'a Call<'_>) -> Result<&'a Table> {
    let table = call.table(1)?;
    if sandbox::is_read_only(call.lua, table)? { Err(Error::runtime(READ_ONLY)) } else { Ok(table) }
}

/// Rejects nil and NaN, which cannot be table keys.
pub fn check_key(key: &LuaValue) -> Result<()> {
    match key {
        LuaValue::Nil => Err(Error::runtime("table index is nil")),
        key if number::of(key).is_some_and(f64::is_nan) => {
            Err(Error::runtime("table index is NaN"))
        }
        _ => Ok(()),
    }
}

fn raw_set(call: &Call<'_>) -> Result<Table> {
    let table = writable(call)?;
    check_key(call.arg(2))?;
    table.raw_set(call.arg(2), call.arg(3)).map(|()| table.clone())
}

/// Validates the range for `unpack`. Lua's own function computes the length in an `int`, and
/// overruns the stack if that overflows.
fn unpack_range(call: &Call<'_>) -> Result<(i32, i32)> {
    let Some(list) = call.arg(1).as_table() else {
        let got = crate::call::type_name(call.arg(1));
        return Err(call.error(format!("bad argument #1 to 'unpack' (table expected, got {got})")));
    };
    let (first, last) = (call.integer_or(2, 1)?, call.integer_or(3, list.raw_len() as i64)?);
    match (i32::try_from(first), i32::try_from(last)) {
        _ if first > last => Ok((1, 0)),
        (Ok(from), Ok(to)) if last - first < UNPACKED_VALUES => Ok((from, to)),
        _ => Err(call.error("too many results to unpack")),
    }
}
