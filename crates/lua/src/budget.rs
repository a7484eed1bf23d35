//! Enforces the time and memory limits of one script run.

use std::cell::Cell;
use std::ops::Deref;
use std::rc::Rc;
use std::time::Instant;

use mlua::{Error, HookTriggers, Lua, Result, VmState, lua_State};

use crate::{Failure, MEMORY_BYTES};

/// The number of Lua instructions between two checks of the deadline.
const STRIDE: u32 = 200;
/// One instruction can copy or compare a whole string, so a script with a large heap is checked
/// more often.
const SHORT_STRIDE: u32 = 8;
const LARGE_HEAP: usize = 16 << 20;

#[derive(Default)]
pub struct Budget {
    deadline: Cell<Option<Instant>>,
    /// Why the script was ended. Once this is set every function call fails, so a script cannot
    /// continue by catching the error.
    failure: Cell<Option<Failure>>,
    /// The bytes in live [`Buffer`]s, which Lua's allocator does not see.
    buffered: Cell<usize>,
    /// The coroutine that was most recently switched to `SHORT_STRIDE`.
    short_stride_coroutine: Cell<Option<*mut lua_State>>,
}

impl Budget {
    pub fn enforce(self: &Rc<Self>, lua: &Lua) -> Result<()> {
        lua.set_memory_limit(MEMORY_BYTES)?;
        self.set_hook(lua, STRIDE)
    }

    /// Installs the hook that checks the budget every `stride` instructions. It also runs at each
    /// function call, because one call can do a lot of work. Coroutines inherit the hook.
    fn set_hook(self: &Rc<Self>, lua: &Lua, stride: u32) -> Result<()> {
        let budget = self.clone();
        let triggers = HookTriggers::new().on_calls().every_nth_instruction(stride);
        lua.set_global_hook(triggers, move |lua, _| {
            budget.adapt_stride(lua)?;
            budget.check().map(|()| VmState::Continue)
        })
    }

    pub fn adapt_stride(self: &Rc<Self>, lua: &Lua) -> Result<()> {
        if lua.used_memory() > LARGE_HEAP {
            let coroutine = Some(lua.state());
            if self.short_stride_coroutine.replace(coroutine) != coroutine {
                self.set_hook(lua, SHORT_STRIDE)?;
            }
        }
        Ok(())
    }

    pub fn saw_large_heap(&self) -> bool {
        self.short_stride_coroutine.get().is_some()
    }

    pub fn start(&self, deadline: Instant) {
        self.deadline.set(Some(deadline));
    }

    pub fn finish(&self) -> Option<Failure> {
        self.deadline.set(None);
        self.failure.take()
    }

    pub fn check(&self) -> Result<()> {
        match (self.failure.take(), self.deadline.get()) {
            (Some(failure), _) => Err(self.fail(failure)),
            (_, Some(deadline)) if Instant::now() >= deadline => Err(self.fail(Failure::OutOfTime)),
            _ => Ok(()),
        }
    }

    /// Ends the script. If it has already failed, the first reason is kept.
    pub fn fail(&self, failure: Failure) -> Error {
        self.failure.set(self.failure.take().or(Some(failure)));
        Error::runtime("the script was ended")
    }

    /// Ends the script unless `bytes` more would fit within its memory limit.
    pub fn check_memory(&self, lua: &Lua, bytes: usize) -> Result<()> {
        let held = lua.used_memory() + self.buffered.get();
        if bytes > MEMORY_BYTES.saturating_sub(held) {
            return Err(self.fail(Failure::OutOfMemory));
        }
        Ok(())
    }
}

/// A byte buffer for building a string in Rust. Its size counts against the script's memory limit.
pub struct Buffer<'a> {
    lua: &'a Lua,
    budget: &'a Budget,
    bytes: Vec<u8>,
    charged: usize,
}

impl<'a> Buffer<'a> {
    /// Memory is charged in steps of this size, so that most pushes skip the budget checks.
    const STEP: usize = 16 << 10;

    pub fn new(lua: &'a Lua, budget: &'a Budget) -> Self {
        Self { lua, budget, bytes: Vec::new(), charged: 0 }
    }

    pub fn push(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        let bytes = bytes.as_ref();
        if self.bytes.len() + bytes.len() > self.charged {
            let more = bytes.len() + Self::STEP;
            self.budget.check()?;
            self.budget.check_memory(self.lua, more)?;
            self.budget.buffered.update(|buffered| buffered + more);
            self.charged += more;
        }
        self.bytes.extend_from_slice(bytes);
        Ok(())
    }

    pub fn finish(self) -> Result<mlua::LuaString> {
        self.lua.create_string(&self.bytes)
    }
}

impl Deref for Buffer<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer<'_> {
    fn drop(&mut self) {
        self.budget.buffered.update(|buffered| buffered - self.charged);
    }
}
