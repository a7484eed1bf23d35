//! `redis.register_function`, which a function library calls while it is being loaded.

use mlua::{Error, Function, LuaString, Result, Table, Value as LuaValue};

use super::Library;
use super::redis::raise;
use crate::call::Call;
use crate::metadata::{INVALID_NAME, is_valid_name};
use crate::registrations::{FLAGS, Registration, Registrations};

pub(super) fn install(private: &Library<'_>) -> Result<()> {
    private.add("register_function", register_function)
}

fn register_function(call: &Call<'_>) -> Result<()> {
    let Some(registrations) = Registrations::current(call.lua)? else {
        return Err(refuse(call, "", "can only be called on FUNCTION LOAD command"));
    };
    let function = match call.args.len() {
        1 => named_arguments(call)?,
        2 => Registration {
            name: string(call, call.arg(1), "first argument to")?,
            callback: callback(call, call.arg(2), "second argument to")?,
            description: None,
            flags: 0,
        },
        _ => return Err(refuse(call, "wrong number of arguments to", "")),
    };
    if !is_valid_name(&function.name.as_bytes()) {
        return Err(raise(call, INVALID_NAME));
    }
    if !registrations.add(call.lua, function)? {
        return Err(raise(call, "ERR Function already exists in the library"));
    }
    Ok(())
}

fn named_arguments(call: &Call<'_>) -> Result<Registration> {
    let Some(arguments) = call.arg(1).as_table() else {
        let why = "with a single argument is only applicable to Lua table \
            (representing named arguments).";
        return Err(refuse(call, "calling", why));
    };
    let (mut name, mut function, mut description, mut flags) = (None, None, None, 0);
    for pair in arguments.pairs::<LuaValue, LuaValue>() {
        call.check_time()?;
        let (key, value) = pair?;
        let Some(key) = call.lua.coerce_string(key)? else {
            return Err(refuse(call, "named argument key given to", "is not a string"));
        };
        let is = |expected: &str| key.as_bytes().eq_ignore_ascii_case(expected.as_bytes());
        if is("function_name") {
            name = Some(string(call, &value, "function_name argument given to")?);
        } else if is("callback") {
            function = Some(callback(call, &value, "callback argument given to")?);
        } else if is("description") {
            description = Some(string(call, &value, "description argument given to")?);
        } else if is("flags") {
            let why = "must be a table representing function flags";
            let list = value.as_table().ok_or_else(|| refuse(call, "flags argument to", why))?;
            flags |= flag_bits(call, list)?;
        } else {
            return Err(refuse(call, "unknown argument given to", ""));
        }
    }
    Ok(Registration {
        name: name.ok_or_else(|| refuse(call, "", "must get a function name argument"))?,
        callback: function.ok_or_else(|| refuse(call, "", "must get a callback argument"))?,
        description,
        flags,
    })
}

fn flag_bits(call: &Call<'_>, list: &Table) -> Result<u8> {
    list.sequence_values::<LuaValue>().try_fold(0, |bits, given| {
        call.check_time()?;
        let bit = given?.as_string().and_then(|given| {
            FLAGS.iter().position(|flag| given.as_bytes().eq_ignore_ascii_case(flag.as_bytes()))
        });
        bit.map(|bit| bits | 1 << bit).ok_or_else(|| raise(call, "ERR unknown flag given"))
    })
}

fn string(call: &Call<'_>, value: &LuaValue, role: &str) -> Result<LuaString> {
    call.lua.coerce_string(value.clone())?.ok_or_else(|| refuse(call, role, "must be a string"))
}

fn callback(call: &Call<'_>, value: &LuaValue, role: &str) -> Result<Function> {
    value.as_function().cloned().ok_or_else(|| refuse(call, role, "must be a function"))
}

/// Raises an error whose text has the name `redis.register_function` between two phrases.
fn refuse(call: &Call<'_>, before: &str, after: &str) -> Error {
    let text = format!("{before} redis.register_function {after}");
    raise(call, &format!("ERR {}", text.trim()))
}
