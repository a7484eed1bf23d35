//! Loads and caches function libraries, and calls their functions.

use std::time::Instant;

use bytes::Bytes;
use mlua::Value as LuaValue;

use super::Interpreter;
use crate::errors::FUNCTION_CHUNK;
use crate::registrations::Registrations;
use crate::{Failure, Function, Host, Script, Value};

const CACHED_LIBRARIES: usize = 512;

impl Interpreter {
    /// Loads a library without caching it, and lists its functions.
    pub fn inspect(&self, source: &[u8], deadline: Instant) -> Result<Vec<Function>, Failure> {
        let registrations = self.load(source, deadline)?;
        self.limited(deadline, || registrations.describe(&self.lua, &self.run.budget))?
            .map_err(Failure::Compile)
    }

    pub fn call(
        &mut self,
        library: Script<'_>,
        name: &str,
        keys: &[Bytes],
        args: &[Bytes],
        deadline: Instant,
        host: &mut dyn Host,
    ) -> Result<Value, Failure> {
        let registrations = self.library(library, deadline)?;
        self.reply_by(deadline, || {
            let Some(callback) = registrations.callback(name)? else {
                return Ok(Value::Error("ERR Function not found".into()));
            };
            let outcome =
                self.evaluate(&self.sandbox.enter_function, &callback, keys, args, host)?;
            Ok(outcome.unwrap_or_else(|text| {
                self.locate(&text, name, FUNCTION_CHUNK, callback.info().line_defined.unwrap_or(1))
            }))
        })
    }

    fn library(
        &mut self,
        library: Script<'_>,
        deadline: Instant,
    ) -> Result<Registrations, Failure> {
        if let Some(key) = self.libraries.get(library.sha) {
            return self
                .lua
                .registry_value(key)
                .map(Registrations)
                .map_err(|_| Failure::OutOfMemory);
        }
        if self.libraries.len() == CACHED_LIBRARIES {
            self.libraries.clear();
            self.lua.expire_registry_values();
        }
        let loaded = self.load(library.source, deadline)?;
        let key = self.lua.create_registry_value(&loaded.0).map_err(|_| Failure::OutOfMemory)?;
        self.libraries.insert(library.sha.into(), key);
        Ok(loaded)
    }

    /// Runs a library's source. It needs no host, because nothing that it can see calls one.
    fn load(&self, source: &[u8], deadline: Instant) -> Result<Registrations, Failure> {
        let body = self.compile_chunk(source, FUNCTION_CHUNK, "function")?;
        let outcome = self.limited(deadline, || {
            let enter = || self.sandbox.enter_library.call::<(bool, LuaValue)>(body);
            let ((succeeded, result), registrations) = Registrations::collect(&self.lua, enter)?;
            if succeeded { Ok(Ok(registrations)) } else { self.message(result).map(Err) }
        })?;
        match outcome {
            Ok(Ok(registrations)) if registrations.is_empty() => {
                Err(Failure::Compile("ERR No functions registered".into()))
            }
            Ok(Ok(registrations)) => Ok(registrations),
            Ok(Err(text)) | Err(text) => {
                Err(Failure::Compile(format!("ERR Error registering functions: {text}")))
            }
        }
    }
}
