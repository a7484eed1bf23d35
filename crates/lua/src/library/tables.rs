//! Replacements for the `table` functions that a script could use to do unbounded work.

use mlua::{Error, Function, LuaString, MultiValue, Result, Table, Value as LuaValue};

use super::Library;
use super::base::writable;
use crate::call::{Call, type_name};
use crate::{errors, sandbox};

/// These loops and comparisons are written in Lua, so that the budget's hook can interrupt them.
const STEPS: &str = "return
    function(list, from, to, step) for i = from, to, step do list[i] = list[i + step] end end,
    function(a, b) return a < b end";

pub(super) fn install(table: &Library<'_>) -> Result<()> {
    let steps = table.lua.load(STEPS).set_name(errors::SANDBOX_CHUNK);
    let (shift, less): (Function, Function) = steps.call(())?;
    let (lua_sort, shift_too) = (table.table.get("sort")?, shift.clone());
    table.add("concat", concat)?;
    table.add("insert", move |call| insert(call, &shift))?;
    table.add("remove", move |call| remove(call, &shift_too))?;
    table.add("sort", move |call| sort(call, &lua_sort, &less))
}

fn concat(call: &Call<'_>) -> Result<LuaString> {
    let separator = if call.arg(2).is_nil() { None } else { Some(call.string(2)?.as_bytes()) };
    let (list, mut joined) = (call.table(1)?, call.buffer());
    let (first, last) = (call.integer_or(3, 1)?, call.integer_or(4, list.raw_len() as i64)?);
    for index in first..=last {
        call.check_time()?;
        let item: LuaValue = list.raw_get(index)?;
        let kind = type_name(&item);
        let Some(text) = call.lua.coerce_string(item)? else {
            let text = format!("invalid value ({kind}) at index {index} in table for 'concat'");
            return Err(call.error(text));
        };
        joined.push(text.as_bytes())?;
        if let Some(separator) = separator.as_ref().filter(|_| index < last) {
            joined.push(separator)?;
        }
    }
    joined.finish()
}

fn insert(call: &Call<'_>, shift: &Function) -> Result<()> {
    let list = writable(call)?;
    let end = list.raw_len() as i64 + 1;
    let position = match call.args.len() {
        2 => end,
        3 => call.integer(2)?,
        _ => return Err(call.error("wrong number of arguments to 'insert'")),
    };
    if position < end {
        without_metatable(call, list, || shift.call((list, end, position + 1, -1)))?;
    }
    list.raw_set(position, call.arg(call.args.len()))
}

fn remove(call: &Call<'_>, shift: &Function) -> Result<MultiValue> {
    let list = call.table(1)?;
    let last = list.raw_len() as i64;
    let position = call.integer_or(2, last)?;
    if !(1..=last).contains(&position) {
        return Ok(MultiValue::new());
    }
    let removed: LuaValue = list.raw_get(position)?;
    if position < last {
        without_metatable(call, list, || shift.call((list, position, last - 1, 1)))?;
    }
    list.raw_set(last, LuaValue::Nil)?;
    call.lua.pack_multi(removed)
}

fn without_metatable(
    call: &Call<'_>,
    list: &Table,
    work: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let metatable = sandbox::metatable(call.lua, list)?;
    list.set_metatable(None)?;
    work().and(list.set_metatable(metatable))
}

/// Calls Lua's own sort, so that equal elements end up in the same order as in Redis. It always
/// passes a comparison function, which lets the budget's hook run.
fn sort(call: &Call<'_>, lua_sort: &Function, less: &Function) -> Result<()> {
    let list = call.table(1)?;
    match call.arg(2) {
        LuaValue::Function(order) => call.invoke(lua_sort, (list, order)).map(drop),
        LuaValue::Nil => call.invoke(lua_sort, (list, less)).map(drop).or_else(|error| {
            let raised = call.caught(LuaValue::Error(error.into()))?;
            let text = raised.as_string().map(|text| crate::reply::one_line(&text.as_bytes()));
            Err(match text.as_ref().and_then(|text| text.strip_prefix("sandbox:3: ")) {
                Some(without_position) => Error::runtime(without_position),
                None => errors::throw(call.lua, raised),
            })
        }),
        _ => Err(call.expected(2, "function")),
    }
}
