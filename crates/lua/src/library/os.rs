//! `os.clock`, which is the only part of Lua's `os` library that scripts can use.

use std::sync::LazyLock;
use std::time::Instant;

use mlua::Result;

use super::Library;

static FIRST_CALL: LazyLock<Instant> = LazyLock::new(Instant::now);

/// The clock counts elapsed seconds, because the processor time of the process would include the
/// work of every other thread.
pub(super) fn install(os: &Library<'_>) -> Result<()> {
    os.add("clock", |_| Ok(FIRST_CALL.elapsed().as_secs_f64()))
}
