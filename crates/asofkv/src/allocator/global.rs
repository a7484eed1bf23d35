//! The global allocator, which is mimalloc with a count of its allocations.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::c_long;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use libmimalloc_sys::{mi_malloc, mi_option_set_default, mi_option_t};
use mimalloc::MiMalloc;

/// Each thread adds to the shared count in steps of this many, so counting costs almost nothing.
const STEP: u32 = 1024;
/// The number of the option `mi_option_purge_delay`, for which the bindings have no name.
const PURGE_DELAY: mi_option_t = 15;

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Returns how often Rust code has allocated or reallocated, less up to [`STEP`] for each thread.
pub fn allocations() -> u64 {
    ALLOCATIONS.load(Relaxed)
}

/// Sets how long mimalloc keeps unused pages, unless `MIMALLOC_PURGE_DELAY` has.
pub fn set_purge_delay(milliseconds: c_long) {
    // SAFETY: this only stores a number that mimalloc reads, and for which any value is valid.
    unsafe { mi_option_set_default(PURGE_DELAY, milliseconds) };
}

struct Counting;

fn count() {
    // This has no destructor and needs no allocation, so it can be used at any time.
    thread_local! { static COUNT: Cell<u32> = const { Cell::new(0) } }
    COUNT.set((COUNT.get() + 1) % STEP);
    if COUNT.get() == 0 {
        ALLOCATIONS.fetch_add(STEP.into(), Relaxed);
    }
}

// SAFETY: every call is passed on to mimalloc, which can free or resize any of its own blocks.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count();
        // SAFETY: the caller upholds the same contract. Every block is aligned to a word, so most
        // calls can skip the slower function that takes an alignment.
        unsafe {
            let is_usual = layout.align() <= align_of::<usize>();
            if is_usual { mi_malloc(layout.size()).cast() } else { MiMalloc.alloc(layout) }
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count();
        // SAFETY: the caller upholds the same contract.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, old: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        count();
        // SAFETY: the caller upholds the same contract.
        unsafe { MiMalloc.realloc(old, layout, new_size) }
    }

    unsafe fn dealloc(&self, old: *mut u8, layout: Layout) {
        // SAFETY: the caller upholds the same contract.
        unsafe { MiMalloc.dealloc(old, layout) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_options_number_is_that_of_the_purge_delay() {
        const DEFAULT_PURGE_DELAY: c_long = 10;
        // SAFETY: this only reads a number.
        let delay = || unsafe { libmimalloc_sys::mi_option_get(PURGE_DELAY) };
        assert_eq!(delay(), DEFAULT_PURGE_DELAY);
        set_purge_delay(11);
        assert_eq!(delay(), 11);
    }
}
