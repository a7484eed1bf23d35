//! A lock-free sequence for readers, which grows at its end and shrinks at its start.
//!
//! This is the only `unsafe` code in the store. The crate in `loom/` checks its interleavings.
//!
//! ```text
//!   chain ──► [ dropped | start .. readable .. end | not yet written ]
//! ```
//!
//! Items are contiguous, so a reader gets a plain slice to search. A slot is written once, before
//! `end` passes it, and is never reused. When the buffer is full or mostly empty, the readable
//! items move to a new one. Memory is reclaimed by epochs: old buffers and dropped items are freed
//! only after every reader that could have seen them has dropped its [`EpochGuard`].

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::PoisonError;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
#[cfg(not(crossbeam_loom))]
use std::sync::{Mutex, atomic::AtomicUsize};

use crossbeam_epoch::{Atomic, Guard, Owned};
#[cfg(crossbeam_loom)]
use loom::sync::{Mutex, atomic::AtomicUsize};

/// While this exists, nothing that was read from any chain is freed.
pub struct EpochGuard(Guard);

impl EpochGuard {
    pub fn new() -> Self {
        Self(crossbeam_epoch::pin())
    }

    /// Frees some of the memory that no reader can see any more, without waiting for more to pile
    /// up.
    pub fn reclaim(&self) {
        self.0.flush();
    }
}

pub struct Chain<T: Send + Sync + 'static> {
    /// This pointer is never null.
    buffer: Atomic<Buffer<T>>,
    /// Serializes writers. Readers never take it.
    writing: Mutex<()>,
}

/// Dropping a buffer frees its slots but not the items, which belong to the chain.
struct Buffer<T> {
    start: AtomicUsize,
    end: AtomicUsize,
    slots: Box<[UnsafeCell<MaybeUninit<T>>]>,
}

// SAFETY: a slot is written by one writer before readers can reach it, and only read after.
unsafe impl<T: Send + Sync> Sync for Buffer<T> {}

impl<T> Buffer<T> {
    /// Makes a buffer of bitwise copies. The caller must ensure that exactly one copy of each item
    /// is dropped.
    fn copy_of(items: &[T], capacity: usize) -> Self {
        let copies = items.iter().map(|item| {
            // SAFETY: a reference is valid to read, and `MaybeUninit` claims no ownership.
            unsafe { std::ptr::from_ref(item).cast::<MaybeUninit<T>>().read() }
        });
        let mut slots = Vec::with_capacity(capacity);
        slots.extend(copies.map(UnsafeCell::new));
        slots.resize_with(capacity.max(items.len()), || UnsafeCell::new(MaybeUninit::uninit()));
        Self { start: AtomicUsize::new(0), end: AtomicUsize::new(items.len()), slots: slots.into() }
    }

    fn items(&self) -> &[T] {
        // `start` is loaded first. `end` only grows, so it cannot then be smaller than `start`.
        let start = self.start.load(Acquire);
        let slots = &self.slots[start..self.end.load(Acquire)];
        // SAFETY: slots before `end` are initialised and no longer written, and both wrappers
        // have the layout of `T`.
        unsafe { std::slice::from_raw_parts(slots.as_ptr().cast(), slots.len()) }
    }

    /// # Safety
    ///
    /// No reader can reach the readable items, and no other copy of them is ever dropped.
    unsafe fn drop_items(&mut self) {
        for slot in &mut self.slots[self.start.load(Relaxed)..self.end.load(Relaxed)] {
            // SAFETY: the slot is initialised; the rest is the caller's promise.
            unsafe { slot.get_mut().assume_init_drop() };
        }
    }
}

impl<T: Send + Sync + 'static> Chain<T> {
    pub fn new(first: T) -> Self {
        let slots = Box::new([UnsafeCell::new(MaybeUninit::new(first))]);
        let buffer = Buffer { start: AtomicUsize::new(0), end: AtomicUsize::new(1), slots };
        Self { buffer: Atomic::new(buffer), writing: Mutex::new(()) }
    }

    /// Returns the items, oldest first. There is always at least one.
    pub fn items<'a>(&'a self, guard: &'a EpochGuard) -> &'a [T] {
        self.buffer(guard).items()
    }

    pub fn push(&self, item: T, guard: &EpochGuard) {
        let _writing = self.writing.lock().unwrap_or_else(PoisonError::into_inner);
        let mut buffer = self.buffer(guard);
        if buffer.end.load(Relaxed) == buffer.slots.len() {
            let len = buffer.items().len();
            buffer = self.move_to_new_buffer(len + len / 2 + 1, guard);
        }
        let end = buffer.end.load(Relaxed);
        // SAFETY: no reader looks at or past `end`, and we are the only writer.
        unsafe { buffer.slots[end].get().write(MaybeUninit::new(item)) };
        buffer.end.store(end + 1, Release);
    }

    /// Drops the oldest `count` items, but never the newest.
    pub fn drop_oldest(&self, count: usize, guard: &EpochGuard) {
        let _writing = self.writing.lock().unwrap_or_else(PoisonError::into_inner);
        let buffer = self.buffer(guard);
        let items = buffer.items();
        let (dropped, kept) = items.split_at(count.min(items.len() - 1));
        let mut dropped = Buffer::copy_of(dropped, dropped.len());
        buffer.start.fetch_add(items.len() - kept.len(), Release);
        // SAFETY: new readers start after these items, earlier readers are gone by the time
        // this runs, and the chain drops only items from `start` on.
        guard.0.defer(move || unsafe { dropped.drop_items() });

        if kept.len() * 3 <= buffer.slots.len() {
            self.move_to_new_buffer(kept.len(), guard);
        }
    }

    fn buffer<'a>(&'a self, guard: &'a EpochGuard) -> &'a Buffer<T> {
        // SAFETY: the pointer is never null, and a replaced buffer outlives the pin.
        unsafe { self.buffer.load(Acquire, &guard.0).deref() }
    }

    fn move_to_new_buffer<'a>(&'a self, capacity: usize, guard: &'a EpochGuard) -> &'a Buffer<T> {
        let new = Owned::new(Buffer::copy_of(self.items(guard), capacity));
        let old = self.buffer.swap(new, Release, &guard.0);
        // SAFETY: the swap made the old buffer unreachable, and it is retired only here.
        unsafe { guard.0.defer_destroy(old) };
        self.buffer(guard)
    }
}

impl<T: Send + Sync + 'static> Drop for Chain<T> {
    fn drop(&mut self) {
        // SAFETY: readers borrow the chain, so there are none, and the buffer is ours alone.
        unsafe {
            let buffer = self.buffer.load(Relaxed, crossbeam_epoch::unprotected());
            buffer.into_owned().drop_items();
        }
    }
}
