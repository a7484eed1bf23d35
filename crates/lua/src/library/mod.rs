//! The library functions that are written in Rust.
//!
//! The budget's hook cannot interrupt Rust code. So each function checks the deadline in any loop
//! that a script can make long, and builds its strings in a `Buffer`.

mod base;
mod bit;
mod json;
mod msgpack;
mod os;
mod pattern;
mod random;
mod records;
mod redis;
mod register;
mod strings;
mod tables;

use std::rc::Rc;

use mlua::{IntoLuaMulti, Lua, MultiValue, Result, Table, Value as LuaValue};

use crate::call::Call;
use crate::run_state::RunState;

/// Fills the global tables, and returns the functions that only `sandbox.lua` may call.
pub fn install(lua: &Lua, run: &Rc<RunState>) -> Result<Table> {
    let open = |name: &str| {
        let existing: Option<Table> = lua.globals().get(name)?;
        let table = existing.map_or_else(|| lua.create_table(), Ok)?;
        lua.globals().set(name, &table).map(|()| Library { lua, run, table })
    };
    let private = Library { lua, run, table: lua.create_table()? };
    base::install(&open("_G")?, &private)?;
    bit::install(&open("bit")?)?;
    json::install(&open("cjson")?)?;
    msgpack::install(&open("cmsgpack")?)?;
    os::install(&open("os")?)?;
    random::install(&open("math")?)?;
    records::install(&open("struct")?)?;
    redis::install(&open("redis")?)?;
    register::install(&private)?;
    strings::install(&open("string")?, &private)?;
    tables::install(&open("table")?)?;
    Ok(private.table)
}

struct Library<'a> {
    lua: &'a Lua,
    run: &'a Rc<RunState>,
    table: Table,
}

impl Library<'_> {
    fn add<R: IntoLuaMulti>(
        &self,
        name: &str,
        function: impl Fn(&Call<'_>) -> Result<R> + 'static,
    ) -> Result<()> {
        let run = self.run.clone();
        let serve = move |lua: &Lua, args| Call::serve(lua, &run, args, &function);
        self.table.set(name, self.lua.create_function(serve)?)
    }
}

/// Appends a return value, for functions where the script controls how many there are. It fails
/// before Lua's stack, which holds about 8,000 values, would overflow.
fn push_result(call: &Call<'_>, results: &mut MultiValue, value: LuaValue) -> Result<()> {
    if results.len() == 7900 {
        return Err(call.error("too many results to unpack"));
    }
    results.push_back(value);
    Ok(())
}
