//! The interpreter: one Lua state for each thread, with a cache of compiled scripts.

mod functions;

use std::cell::Cell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Instant;

use bytes::Bytes;
use mlua::{Error, Function, Lua, LuaOptions, RegistryKey, StdLib, Table, Value as LuaValue};

use crate::run_state::{RunState, ScriptOptions};
use crate::sandbox::{self, Sandbox};
use crate::{Failure, Host, Script, Value, current_host, errors, library, reply};

const CACHED_SCRIPTS: usize = 512;
/// A state that uses more memory than this after a run is dropped, so that idle threads stay small.
const KEPT_BYTES: usize = 8 << 20;

/// A result, or the text of an error reply.
type Outcome<T> = Result<T, String>;

thread_local! {
    static IDLE: Cell<Option<Box<Interpreter>>> = const { Cell::new(None) };
}

/// Runs `work` on this thread's interpreter. After a failure or a panic the interpreter is
/// discarded, and the next caller gets a new one.
pub fn with<T>(work: impl FnOnce(&mut Interpreter) -> Result<T, Failure>) -> Result<T, Failure> {
    let mut interpreter = match IDLE.take() {
        Some(idle) => idle,
        None => Box::new(Interpreter::new().map_err(|_| Failure::OutOfMemory)?),
    };
    let result = work(&mut interpreter)?;
    if interpreter.lua.used_memory() <= KEPT_BYTES && !interpreter.run.budget.saw_large_heap() {
        IDLE.set(Some(interpreter));
    }
    Ok(result)
}

pub struct Interpreter {
    compiled: HashMap<String, RegistryKey>,
    /// The registrations of loaded libraries. The same source can also be in `compiled`.
    libraries: HashMap<String, RegistryKey>,
    sandbox: Sandbox,
    run: Rc<RunState>,
    lua: Lua,
}

impl Interpreter {
    fn new() -> mlua::Result<Self> {
        let lua = Lua::new_with(StdLib::STRING | StdLib::TABLE | StdLib::MATH, LuaOptions::new())?;
        let run = Rc::<RunState>::default();
        let sandbox = Sandbox::new(&lua, library::install(&lua, &run)?)?;
        run.budget.enforce(&lua)?;
        Ok(Self { compiled: HashMap::new(), libraries: HashMap::new(), sandbox, run, lua })
    }

    pub fn compile(&self, source: &[u8]) -> Result<Function, Failure> {
        self.compile_chunk(source, errors::SCRIPT_CHUNK, "script (new function)")
    }

    /// `kind` is what the error reply calls the source.
    fn compile_chunk(&self, source: &[u8], chunk: &str, kind: &str) -> Result<Function, Failure> {
        // Skip a `#!` line but keep its newline, so that line numbers stay correct.
        let shebang = match source {
            [b'#', b'!', ..] => memchr::memchr(b'\n', source).unwrap_or(source.len()),
            _ => 0,
        };
        sandbox::compile(&self.lua, &source[shebang..], chunk).map_err(|error| {
            let Error::SyntaxError { message, .. } = error else { return Failure::OutOfMemory };
            let message = reply::one_line(message.as_bytes());
            Failure::Compile(format!("ERR Error compiling {kind}: {message}"))
        })
    }

    fn function(&mut self, script: Script<'_>) -> Result<Function, Failure> {
        if let Some(key) = self.compiled.get(script.sha) {
            return self.lua.registry_value(key).map_err(|_| Failure::OutOfMemory);
        }
        if self.compiled.len() == CACHED_SCRIPTS {
            self.compiled.clear();
            self.lua.expire_registry_values();
        }
        let function = self.compile(script.source)?;
        let key = self.lua.create_registry_value(&function).map_err(|_| Failure::OutOfMemory)?;
        self.compiled.insert(script.sha.into(), key);
        Ok(function)
    }

    pub fn run(
        &mut self,
        script: Script<'_>,
        keys: &[Bytes],
        args: &[Bytes],
        deadline: Instant,
        host: &mut dyn Host,
    ) -> Result<Value, Failure> {
        let function = self.function(script)?;
        self.reply_by(deadline, || {
            let outcome = self.evaluate(&self.sandbox.enter, &function, keys, args, host)?;
            Ok(outcome
                .unwrap_or_else(|text| self.locate(&text, script.sha, errors::SCRIPT_CHUNK, 1)))
        })
    }

    /// Starts a new run and does `work` within its limits. An exceeded limit is the outer error.
    fn limited<T>(
        &self,
        deadline: Instant,
        work: impl FnOnce() -> mlua::Result<T>,
    ) -> Result<Outcome<T>, Failure> {
        self.run.options.set(ScriptOptions::default());
        self.run.failed_line.set(None);
        self.run.budget.start(deadline);
        let result = work();
        match (self.run.budget.finish(), result) {
            (Some(failure), _) => Err(failure),
            (None, Ok(result)) => Ok(Ok(result)),
            (None, Err(error)) => match errors::root_cause(&error) {
                Error::RuntimeError(text) => {
                    Ok(Err(format!("ERR {}", reply::one_line(text.as_bytes()))))
                }
                _ => Err(Failure::OutOfMemory),
            },
        }
    }

    /// Does the same as `limited` for work that produces a reply.
    fn reply_by(
        &self,
        deadline: Instant,
        work: impl FnOnce() -> mlua::Result<Value>,
    ) -> Result<Value, Failure> {
        Ok(self.limited(deadline, work)?.unwrap_or_else(Value::Error))
    }

    /// Runs `function` through `enter`, which is one of the sandbox's entry points.
    fn evaluate(
        &self,
        enter: &Function,
        function: &Function,
        keys: &[Bytes],
        args: &[Bytes],
        host: &mut dyn Host,
    ) -> mlua::Result<Outcome<Value>> {
        let inputs = (function, self.list(keys)?, self.list(args)?);
        let (succeeded, result): (bool, LuaValue) = current_host::set(host, || enter.call(inputs))?;
        if succeeded {
            reply::from_lua(&result, &self.run).map(Ok)
        } else {
            self.message(result).map(Err)
        }
    }

    /// Returns the text of an error that the user's code did not catch.
    fn message(&self, raised: LuaValue) -> mlua::Result<String> {
        errors::message(&errors::caught(&self.lua, &self.run.budget, raised)?)
    }

    /// Builds the reply for an uncaught error, which says where it was raised. `first_line` is used
    /// after a tail call into `sandbox.lua`, which leaves no frame of the user's code.
    fn locate(&self, text: &str, name: &str, chunk: &str, first_line: usize) -> Value {
        let line = self.run.failed_line.get().unwrap_or(first_line);
        Value::Error(format!("{text} script: {name}, on {chunk}:{line}."))
    }

    fn list(&self, words: &[Bytes]) -> mlua::Result<Table> {
        let list = self.lua.create_table_with_capacity(words.len(), 0)?;
        for (index, word) in (1..).zip(words) {
            self.run.budget.check()?;
            list.raw_seti(index, self.lua.create_string(word)?)?;
        }
        Ok(list)
    }
}
