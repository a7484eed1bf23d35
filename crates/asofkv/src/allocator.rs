//! Rust's memory comes from mimalloc, and RocksDB's from the C library.

use std::os::unix::process::CommandExt;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const ARENAS: &str = "MALLOC_ARENA_MAX";
const HUGE_PAGES_BUDGET: u64 = 1 << 30;

/// glibc gives each thread an arena that keeps what is freed in it. RocksDB's buffers pass through
/// many threads, and the arenas grow to half of a small memory budget. The variable that limits
/// them is read only at a start, so the process starts again with it, under the same id.
pub fn limit_arenas() {
    if cfg!(target_env = "gnu")
        && std::env::var_os(ARENAS).is_none()
        && let Ok(mut command) = crate::restart::same_command()
    {
        // It returns only if it fails, and then the node runs with more memory.
        let _ = command.env(ARENAS, "1").exec();
    }
}

/// Huge pages make writes a sixth faster, but add tens of megabytes whatever the budget.
pub fn fit_pages_to(budget_bytes: u64) {
    if budget_bytes < HUGE_PAGES_BUDGET {
        #[cfg(target_os = "linux")]
        let _ = rustix::thread::disable_transparent_huge_pages(true);
    }
}
