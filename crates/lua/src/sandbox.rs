//! Builds the restricted environment that scripts run in. The Lua half is in `sandbox.lua`.

use mlua::chunk::ChunkMode;
use mlua::{Function, Lua, Result, Table};

use crate::errors;

pub const READ_ONLY: &str = "Attempt to modify a readonly table";

pub struct Sandbox {
    /// Runs a script, given `KEYS` and `ARGV`. It returns a success flag and a result, like
    /// `pcall`.
    pub enter: Function,
    /// Runs a library's function in the same way, given its keys and arguments.
    pub enter_function: Function,
    /// Runs a library's source in the same way, with only the globals that exist during loading.
    pub enter_library: Function,
}

impl Sandbox {
    /// `private` holds the Rust functions that only `sandbox.lua` may call.
    pub fn new(lua: &Lua, private: Table) -> Result<Self> {
        lua.set_named_registry_value("pcall", lua.globals().get::<Function>("pcall")?)?;
        let source = lua.load(include_str!("sandbox.lua")).set_name(errors::SANDBOX_CHUNK);
        let (enter, enter_function, enter_library, environment): (_, _, _, Table) =
            source.call(private)?;
        lua.set_named_registry_value("environment", environment)?;
        Ok(Self { enter, enter_function, enter_library })
    }
}

/// Compiles source text. Bytecode is refused, because Lua does not verify it and it could therefore
/// access any memory.
pub fn compile(lua: &Lua, source: &[u8], name: &str) -> Result<Function> {
    let environment: Table = lua.named_registry_value("environment")?;
    let chunk = lua.load(source).set_name(name).set_mode(ChunkMode::Text);
    chunk.set_environment(environment).into_function()
}

/// Whether `table` is one of the read-only proxies that `sandbox.lua` puts in front of shared
/// tables.
pub fn is_read_only(lua: &Lua, table: &Table) -> Result<bool> {
    metatable(lua, table)?.map_or(Ok(false), |metatable| metatable.raw_get("__readonly"))
}

/// Returns a table's metatable. `Table::metatable` panics if mlua has run out of references, which
/// a script can cause with thousands of arguments. Allocating and releasing one reference first
/// turns that panic into an error.
pub fn metatable(lua: &Lua, table: &Table) -> Result<Option<Table>> {
    if !table.has_metatable() {
        return Ok(None);
    }
    drop(lua.create_string("")?);
    Ok(table.metatable())
}
