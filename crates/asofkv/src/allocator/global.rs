//! The global allocator, which is mimalloc with a count of its allocations.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::c_long;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use libmimalloc_sys::{mi_collect, mi_malloc, mi_option_set_default, mi_option_t};
use mimalloc::MiMalloc;

/// Each thread adds to the shared count in steps of this many, so counting costs almost nothing.
const STEP: u32 = 1024;
/// The number of the option `mi_option_purge_delay`, for which the bindings have no name.
const PURGE_DELAY: mi_option_t = 15;
/// mimalloc gives each block above this size a page of its own.
const LARGE_BLOCK_BYTES: usize = 64 << 10;
/// How many bytes of large blocks a thread allocates between two collections.
const COLLECTION_BYTES: usize = 2 << 20;

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);
static COLLECTS_OFTEN: AtomicBool = AtomicBool::new(false);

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

/// Makes each thread take back its large blocks soon after other threads have freed them.
///
/// mimalloc does that only at every hundredth allocation that misses its fast path, whatever the
/// sizes. A thread that passes network buffers to another could so keep 100 MiB that nobody uses.
pub fn collect_often() {
    COLLECTS_OFTEN.store(true, Relaxed);
}

struct Counting;

/// Does this allocator's own work for a block of `bytes`, before mimalloc is called.
fn before_allocating(bytes: usize) {
    count_allocation();
    if bytes > LARGE_BLOCK_BYTES && COLLECTS_OFTEN.load(Relaxed) {
        collect_if_due(bytes);
    }
}

fn count_allocation() {
    // This has no destructor and needs no allocation, so it can be used at any time.
    thread_local! { static COUNT: Cell<u32> = const { Cell::new(0) } }
    COUNT.set((COUNT.get() + 1) % STEP);
    if COUNT.get() == 0 {
        ALLOCATIONS.fetch_add(STEP.into(), Relaxed);
    }
}

#[cold]
fn collect_if_due(bytes: usize) {
    thread_local! { static UNCOLLECTED: Cell<usize> = const { Cell::new(0) } }
    UNCOLLECTED.set(UNCOLLECTED.get() + bytes);
    if UNCOLLECTED.get() >= COLLECTION_BYTES {
        UNCOLLECTED.set(0);
        // SAFETY: this has no precondition, and the thread is not inside mimalloc.
        unsafe { mi_collect(false) };
    }
}

// SAFETY: every call is passed on to mimalloc, which can free or resize any of its own blocks.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        before_allocating(layout.size());
        // SAFETY: the caller upholds the same contract. Every block is aligned to a word, so most
        // calls can skip the slower function that takes an alignment.
        unsafe {
            let is_usual = layout.align() <= align_of::<usize>();
            if is_usual { mi_malloc(layout.size()).cast() } else { MiMalloc.alloc(layout) }
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        before_allocating(layout.size());
        // SAFETY: the caller upholds the same contract.
        unsafe { MiMalloc.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, old: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        before_allocating(new_size);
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
    fn large_blocks_that_another_thread_has_freed_are_soon_used_again() {
        collect_often();
        let (send, blocks) = std::sync::mpsc::sync_channel::<Vec<u8>>(0);
        std::thread::spawn(move || blocks.into_iter().for_each(drop));
        let addresses = std::collections::BTreeSet::from_iter((0..300).map(|_| {
            let block = Vec::with_capacity(1 << 20);
            let address = block.as_ptr();
            send.send(block).unwrap();
            address
        }));
        assert!(addresses.len() < 20, "{} blocks were in use", addresses.len());
    }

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
