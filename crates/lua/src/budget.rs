//! The time and memory of one run.

use std::cell::Cell;
use std::ops::Deref;
use std::rc::Rc;
use std::time::Instant;

use mlua::{Error, HookTriggers, Lua, Result, VmState, lua_State};

use crate::{Failure, MEMORY_BYTES};

/// Instructions between two looks at the clock.
const STRIDE: u32 = 200;
/// One instruction can copy or compare a whole string, so a large heap gets a short stride.
const SHORT_STRIDE: u32 = 8;
const LARGE_HEAP: usize = 16 << 20;

#[derive(Default)]
pub struct Budget {
    deadline: Cell<Option<Instant>>,
    /// Once set, every function call fails, so catching the error gains a script nothing.
    failure: Cell<Option<Failure>>,
    /// The bytes in live [`Buffer`]s, which Lua's allocator does not see.
    buffered: Cell<usize>,
    /// The coroutine that last got the short stride.
    watched_closely: Cell<Option<*mut lua_State>>,
}

impl Budget {
    pub fn enforce(self: &Rc<Self>, lua: &Lua) -> Result<()> {
        lua.set_memory_limit(MEMORY_BYTES)?;
        self.watch(lua, STRIDE)
    }

    /// Coroutines inherit the hook. It runs at each call too, since one call can be much work.
    fn watch(self: &Rc<Self>, lua: &Lua, stride: u32) -> Result<()> {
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
            if self.watched_closely.replace(coroutine) != coroutine {
                self.watch(lua, SHORT_STRIDE)?;
            }
        }
        Ok(())
    }

    pub fn saw_large_heap(&self) -> bool {
        self.watched_closely.get().is_some()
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

    /// Ends the script, for the first reason given.
    pub fn fail(&self, failure: Failure) -> Error {
        self.failure.set(self.failure.take().or(Some(failure)));
        Error::runtime("the script was ended")
    }

    /// Ends the script unless `bytes` more would fit in its memory.
    pub fn afford(&self, lua: &Lua, bytes: usize) -> Result<()> {
        let held = lua.used_memory() + self.buffered.get();
        if bytes > MEMORY_BYTES.saturating_sub(held) {
            return Err(self.fail(Failure::OutOfMemory));
        }
        Ok(())
    }
}

/// A string in the making, which counts as the script's memory.
pub struct Buffer<'a> {
    lua: &'a Lua,
    budget: &'a Budget,
    bytes: Vec<u8>,
    charged: usize,
}

impl<'a> Buffer<'a> {
    /// The budget is consulted once for this many bytes.
    const STEP: usize = 16 << 10;

    pub fn new(lua: &'a Lua, budget: &'a Budget) -> Self {
        Self { lua, budget, bytes: Vec::new(), charged: 0 }
    }

    pub fn push(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        let bytes = bytes.as_ref();
        if self.bytes.len() + bytes.len() > self.charged {
            let more = bytes.len() + Self::STEP;
            self.budget.check()?;
            self.budget.afford(self.lua, more)?;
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
