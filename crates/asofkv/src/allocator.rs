//! Memory allocator tuning. Rust code allocates from mimalloc, and RocksDB from the C library.

use std::os::unix::process::CommandExt;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ARENAS: &str = "MALLOC_ARENA_MAX";
const HUGE_PAGES_BUDGET: u64 = 1 << 30;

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

/// Disables transparent huge pages if the memory budget is small. They make writes a sixth faster,
/// but add tens of megabytes regardless of the budget.
pub fn fit_pages_to(budget_bytes: u64) {
    if budget_bytes < HUGE_PAGES_BUDGET {
        #[cfg(target_os = "linux")]
        let _ = rustix::thread::disable_transparent_huge_pages(true);
    }
}
