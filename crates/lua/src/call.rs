//! The context of a library function that is written in Rust: its arguments, the state of the run,
//! and helpers that produce Lua's usual error messages.

use std::fmt::Display;

use mlua::{
    Error, Function, IntoLuaMulti, Lua, LuaString, MultiValue, Result, Table, Value as LuaValue,
};

use crate::budget::Buffer;
use crate::errors;
use crate::run_state::{RunState, ScriptOptions};

/// One call from Lua into Rust. Arguments are numbered from 1, as in Lua's error messages.
pub struct Call<'a> {
    pub lua: &'a Lua,
    pub run: &'a RunState,
    pub args: MultiValue,
}

impl<'a> Call<'a> {
    pub fn serve<R>(
        lua: &'a Lua,
        run: &'a RunState,
        args: MultiValue,
        function: impl FnOnce(&Self) -> Result<R>,
    ) -> Result<R> {
        let results = function(&Self { lua, run, args })?;
        run.budget.adapt_stride(lua).map(|()| results)
    }

    pub fn arg(&self, n: usize) -> &LuaValue {
        self.args.get(n - 1).unwrap_or(const { &LuaValue::Nil })
    }

    pub fn string(&self, n: usize) -> Result<LuaString> {
        self.lua.coerce_string(self.arg(n).clone())?.ok_or_else(|| self.expected(n, "string"))
    }

    pub fn number(&self, n: usize) -> Result<f64> {
        self.lua.coerce_number(self.arg(n).clone())?.ok_or_else(|| self.expected(n, "number"))
    }

    pub fn integer(&self, n: usize) -> Result<i64> {
        self.number(n).map(|number| number as i64)
    }

    pub fn integer_or(&self, n: usize, default: i64) -> Result<i64> {
        if self.arg(n).is_nil() { Ok(default) } else { self.integer(n) }
    }

    pub fn table(&self, n: usize) -> Result<&Table> {
        self.arg(n).as_table().ok_or_else(|| self.expected(n, "table"))
    }

    pub fn expected(&self, n: usize, wanted: &str) -> Error {
        let got = self.args.get(n - 1).map_or("no value", type_name);
        self.bad_argument(n, format_args!("{wanted} expected, got {got}"))
    }

    pub fn bad_argument(&self, n: usize, why: impl Display) -> Error {
        let called_as = self.lua.inspect_stack(0, |frame| {
            let names = frame.names();
            Some((names.name?.into_owned(), names.name_what == Some("method")))
        });
        let (name, is_method) = called_as.flatten().unwrap_or(("?".into(), false));
        let n = n.saturating_sub(is_method.into());
        self.error(format_args!("bad argument #{n} to '{name}' ({why})"))
    }

    /// Creates an error whose message starts with the caller's source position.
    pub fn error(&self, text: impl Display) -> Error {
        Error::runtime(format!("{}{text}", errors::position(self.lua)))
    }

    /// Calls back into Lua. Unlike `Function::call`, it propagates a raised value unchanged.
    pub fn invoke(&self, function: &Function, args: impl IntoLuaMulti) -> Result<LuaValue> {
        let pcall: Function = self.lua.named_registry_value("pcall")?;
        match pcall.call((function, args))? {
            (true, result) => Ok(result),
            (false, error) => Err(errors::throw(self.lua, self.caught(error)?)),
        }
    }

    pub fn caught(&self, error: LuaValue) -> Result<LuaValue> {
        errors::caught(self.lua, &self.run.budget, error)
    }

    pub fn check_time(&self) -> Result<()> {
        self.run.budget.check()
    }

    pub fn buffer(&self) -> Buffer<'a> {
        Buffer::new(self.lua, &self.run.budget)
    }

    pub fn update_options<T>(&self, change: impl FnOnce(&mut ScriptOptions) -> T) -> T {
        let mut options = self.run.options.get();
        let result = change(&mut options);
        self.run.options.set(options);
        result
    }
}

/// Returns the name that Lua's `type` function gives a value.
pub fn type_name(value: &LuaValue) -> &'static str {
    match value {
        LuaValue::Integer(_) => "number",
        LuaValue::LightUserData(_) => "userdata",
        other => other.type_name(),
    }
}
