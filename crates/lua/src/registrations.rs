//! Holds the functions that one library has registered.
//!
//! They are kept in Lua's memory, so that they count against the memory limit.

use bytes::Bytes;
use mlua::{Lua, LuaString, Result, Table};

use crate::Function;
use crate::budget::Budget;

/// The flags that a function can have, in the order in which Redis lists them.
pub const FLAGS: [&str; 5] =
    ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

/// The registry key that holds the registrations of the library that is being loaded.
const LOADING: &str = "registrations";

pub struct Registration {
    pub name: LuaString,
    pub callback: mlua::Function,
    pub description: Option<LuaString>,
    /// Bit `n` stands for `FLAGS[n]`.
    pub flags: u8,
}

/// A table that maps each name to its callback. Its array part lists the other details in the order
/// of registration. Scripts never see it.
pub struct Registrations(pub Table);

impl Registrations {
    /// Runs `load`, and returns its result with the functions that were registered meanwhile.
    pub fn collect<T>(lua: &Lua, load: impl FnOnce() -> Result<T>) -> Result<(T, Self)> {
        let table = lua.create_table()?;
        lua.set_named_registry_value(LOADING, &table)?;
        let result = load();
        lua.unset_named_registry_value(LOADING)?;
        Ok((result?, Self(table)))
    }

    /// Returns the registrations of the library that is being loaded, if there is one.
    pub fn current(lua: &Lua) -> Result<Option<Self>> {
        Ok(lua.named_registry_value::<Option<Table>>(LOADING)?.map(Self))
    }

    /// Adds a function. Returns `false` if its name is already taken.
    pub fn add(&self, lua: &Lua, function: Registration) -> Result<bool> {
        if self.0.contains_key(&function.name)? {
            return Ok(false);
        }
        self.0.raw_set(&function.name, function.callback)?;
        let details = lua.create_table()?;
        details.raw_set("name", function.name)?;
        details.raw_set("description", function.description)?;
        details.raw_set("flags", function.flags)?;
        self.0.raw_push(details).map(|()| true)
    }

    pub fn is_empty(&self) -> bool {
        self.0.raw_len() == 0
    }

    pub fn callback(&self, name: &str) -> Result<Option<mlua::Function>> {
        self.0.raw_get(name)
    }

    /// Copies the details out of Lua. The copies count against the memory limit, because any number
    /// of functions can share one large description.
    pub fn describe(&self, lua: &Lua, budget: &Budget) -> Result<Vec<Function>> {
        let mut copied = 0;
        let functions = self.0.sequence_values::<Table>().map(|details| {
            let details = details?;
            let name = details.raw_get::<LuaString>("name")?;
            let description = details.raw_get::<Option<LuaString>>("description")?;
            let description = description.as_ref().map(LuaString::as_bytes);
            let bits: u8 = details.raw_get("flags")?;
            copied += size_of::<Function>() + name.as_bytes().len();
            copied += description.as_ref().map_or(0, |text| text.len());
            budget.check()?;
            budget.check_memory(lua, copied)?;
            let flags = (0..).zip(FLAGS).filter(|(bit, _)| bits & 1 << bit != 0);
            Ok(Function {
                name: name.to_string_lossy(),
                description: description.map(|text| Bytes::copy_from_slice(&text)),
                flags: flags.map(|(_, flag)| flag).collect(),
            })
        });
        functions.collect()
    }
}
