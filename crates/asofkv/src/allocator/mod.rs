//! Memory allocator tuning. Rust code allocates from mimalloc, and RocksDB from the C library.

#[allow(unsafe_code)]
mod global;

use std::os::unix::process::CommandExt;

pub use self::global::allocations;

const ARENAS: &str = "MALLOC_ARENA_MAX";
/// From this budget on, a node spends tens of megabytes on faster allocation.
const LARGE_BUDGET_BYTES: u64 = 1 << 30;
const PURGE_DELAY_MILLISECONDS: std::ffi::c_long = 3000;

/// Limits glibc to one malloc arena.
///
/// By default each thread gets an arena that keeps the memory freed in it. RocksDB's buffers pass
/// through many threads, so the arenas grow to half of a small memory budget. glibc reads the limit
/// only at startup, so the process sets the variable and re-executes itself under the same pid.
pub fn limit_arenas() {
    if cfg!(target_env = "gnu")
        && std::env::var_os(ARENAS).is_none()
        && let Ok(mut command) = crate::restart::same_command()
    {
        // `exec` returns only on failure. The node then runs anyway, and uses more memory.
        let _ = command.env(ARENAS, "1").exec();
    }
}

/// Trades memory for speed, unless the memory budget is small.
///
/// Transparent huge pages make writes a sixth faster. Keeping freed pages for a few seconds saves
/// a fifth of their CPU time, because the kernel need not zero those pages again. Each adds tens of
/// megabytes, regardless of the budget.
pub fn fit_pages_to(budget_bytes: u64) {
    if budget_bytes >= LARGE_BUDGET_BYTES {
        global::set_purge_delay(PURGE_DELAY_MILLISECONDS);
    } else {
        global::collect_often();
        #[cfg(target_os = "linux")]
        let _ = rustix::thread::disable_transparent_huge_pages(true);
    }
}
