//! Vectors that readers borrow without a lock. Each grows at its end and shrinks at its start.
//!
//! This is the only `unsafe` code in the store. The crate in `loom/` checks its interleavings.
//!
//! A vector is a single allocation, called a *block*. Besides the items it has a *label*, which is
//! a byte string that never changes. So one cache miss fetches both a key's name and its versions.
//!
//! ```text
//!   cell ──► [ header | label | dropped | start .. readable .. end | not yet written ]
//! ```
//!
//! An item is written once, before `end` passes it, and its place is never reused. When a block is
//! full or mostly empty, the readable items move to a new one. Memory is reclaimed by epochs: old
//! blocks and dropped items are freed only after every reader that could have seen them has dropped
//! its [`EpochGuard`].

use std::alloc::{self, Layout};
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::slice;
use std::sync::PoisonError;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
#[cfg(not(crossbeam_loom))]
use std::sync::{Mutex, MutexGuard, atomic::AtomicPtr, atomic::AtomicU32};

use crossbeam_epoch::Guard;
#[cfg(crossbeam_loom)]
use loom::sync::{Mutex, MutexGuard, atomic::AtomicPtr, atomic::AtomicU32};

pub const CACHE_LINE_BYTES: usize = 64;

/// Starts to load the cache line at any address, without waiting for it. A plain read would stall
/// the processor after a few dozen more instructions, so far fewer misses could overlap.
#[inline]
pub fn prefetch<T>(address: *const T) {
    // SAFETY: a prefetch is only a hint. It has no visible effect, and never faults.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
    // SAFETY: as above.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly));
    }
    let _ = address;
}

/// While this exists, nothing that was read from any vector is freed.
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

/// A fixed number of cells, each of which is empty or holds a vector.
pub struct EpochVecs<T: Send + Sync + 'static> {
    cells: Box<[AtomicPtr<Header>]>,
    /// Serializes the writers of all the cells. Readers never take it.
    writing: Mutex<()>,
    items: PhantomData<T>,
}

impl<T: Send + Sync + 'static> EpochVecs<T> {
    pub fn new(cells: usize) -> Self {
        let cells = (0..cells).map(|_| AtomicPtr::new(ptr::null_mut())).collect();
        Self { cells, writing: Mutex::new(()), items: PhantomData }
    }

    /// Returns a vector's label and its items, oldest first.
    #[inline]
    pub fn get<'a>(&'a self, cell: usize, _guard: &'a EpochGuard) -> Option<(&'a [u8], &'a [T])> {
        let block = Block::<T>::at(self.cells[cell].load(Acquire))?;
        // SAFETY: the block was in its cell while the guard existed, so it outlives the guard.
        Some(unsafe { (block.label(), block.items()) })
    }

    /// Starts to load a cell into the CPU cache.
    #[inline]
    pub fn prefetch_cell(&self, cell: usize) {
        prefetch(&self.cells[cell]);
    }

    /// Reads a cell, and starts to load the beginning of its block into the CPU cache.
    #[inline]
    pub fn prefetch_block(&self, cell: usize) {
        let block = self.cells[cell].load(Relaxed);
        prefetch(block);
        prefetch(block.wrapping_byte_add(CACHE_LINE_BYTES));
    }

    /// Waits for any other writer, and returns write access to a cell.
    pub fn write<'a>(&'a self, cell: usize, guard: &'a EpochGuard) -> CellWriter<'a, T> {
        let _writing = self.writing.lock().unwrap_or_else(PoisonError::into_inner);
        CellWriter { cell: &self.cells[cell], guard: &guard.0, _writing, items: PhantomData }
    }
}

impl<T: Send + Sync + 'static> Drop for EpochVecs<T> {
    fn drop(&mut self) {
        for block in self.cells.iter().filter_map(|cell| Block::<T>::at(cell.load(Relaxed))) {
            // SAFETY: readers borrow `self`, so there are none, and the block owns its items.
            unsafe { block.free(usize::MAX) };
        }
    }
}

/// Exclusive write access to one cell. The block in that cell stays allocated while this exists.
pub struct CellWriter<'a, T> {
    cell: &'a AtomicPtr<Header>,
    guard: &'a Guard,
    _writing: MutexGuard<'a, ()>,
    /// `T` is invariant, as in any other container that is written through a shared reference.
    items: PhantomData<fn(T) -> T>,
}

impl<T: Send + Sync + 'static> CellWriter<'_, T> {
    /// Replaces the cell's contents with a new vector. The label is the concatenation of its parts.
    pub fn set(&mut self, label: &[&[u8]], items: impl ExactSizeIterator<Item = T>) {
        let capacity = items.len();
        let block = Block::new(label, capacity);
        // SAFETY: nobody else has the block yet, and it has room for this many items.
        items.take(capacity).for_each(|item| unsafe { block.push(item) });
        self.replace(Some(block), usize::MAX);
    }

    pub fn clear(&mut self) {
        self.replace(None, usize::MAX);
    }

    /// Appends an item. Panics if the cell is empty.
    pub fn push(&mut self, item: T) {
        let Some(mut block) = self.block() else { panic!("an empty cell has no vector") };
        // SAFETY: the block is in the cell, of which this is the only writer. It is pushed to only
        // if it has room.
        unsafe {
            if block.header().end.load(Relaxed) == block.header().capacity {
                let len = block.items().len();
                block = self.move_to_new_block(block, 0, len + len / 2 + 1);
            }
            block.push(item);
        }
    }

    /// Drops the oldest `count` items, but never the newest.
    pub fn drop_oldest(&mut self, count: usize) {
        let Some(block) = self.block() else { return };
        // SAFETY: the block is in the cell, of which this is the only writer.
        let (header, items) = unsafe { (block.header(), block.items()) };
        let count = count.min(items.len().saturating_sub(1));
        let kept = items.len() - count;
        if kept == 1 || kept * 3 <= header.capacity as usize {
            // SAFETY: as above, and the new block has room for the items that are kept.
            unsafe { self.move_to_new_block(block, count, kept) };
            return;
        }
        // The items are copied out, because the block may be freed before they are dropped.
        let copies = items[..count].iter().map(|item| {
            // SAFETY: a reference is valid to read, and `MaybeUninit` claims no ownership.
            unsafe { ptr::from_ref(item).cast::<MaybeUninit<T>>().read() }
        });
        let mut copies: Box<[_]> = copies.collect();
        header.start.fetch_add(count as u32, Release);
        // SAFETY: new readers start after these items, earlier readers are gone by the time this
        // runs, and a block drops only items from `start` on.
        self.guard.defer(move || copies.iter_mut().for_each(|it| unsafe { it.assume_init_drop() }));
    }

    fn block(&self) -> Option<Block<T>> {
        Block::at(self.cell.load(Relaxed))
    }

    /// Moves all but the first `dropped` items to a new block, which it returns.
    ///
    /// # Safety
    ///
    /// `old` is the block in the cell, and `capacity` is at least the number of items that move.
    unsafe fn move_to_new_block(
        &mut self,
        old: Block<T>,
        dropped: usize,
        capacity: usize,
    ) -> Block<T> {
        // SAFETY: the items are copied bit by bit, and the old block then drops only the others.
        let new = unsafe {
            let (new, moved) = (Block::new(&[old.label()], capacity), &old.items()[dropped..]);
            ptr::copy_nonoverlapping(moved.as_ptr(), new.first_place(), moved.len());
            new.header().end.store(moved.len() as u32, Relaxed);
            new
        };
        self.replace(Some(new), dropped);
        new
    }

    /// Publishes a block. The old one is freed later, along with the first `owned` of its items.
    fn replace(&mut self, new: Option<Block<T>>, owned: usize) {
        let old = self.block();
        self.cell.store(new.map_or(ptr::null_mut(), |block| block.0.as_ptr()), Release);
        if let Some(old) = old {
            // SAFETY: new readers cannot reach the old block, earlier readers are gone by the time
            // this runs, and the items may be dropped on any thread.
            unsafe { self.guard.defer_unchecked(move || old.free(owned)) };
        }
    }
}

/// The start of a block. The items from `start` up to `end` are initialized and readable.
struct Header {
    start: AtomicU32,
    end: AtomicU32,
    capacity: u32,
    label_bytes: u32,
}

/// A pointer to a block. Every unsafe method requires that the block has not been freed, and that
/// it outlives any reference that the method returns.
struct Block<T>(NonNull<Header>, PhantomData<T>);

impl<T> Clone for Block<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Block<T> {}

impl<T> Block<T> {
    fn at(header: *mut Header) -> Option<Self> {
        NonNull::new(header).map(|header| Self(header, PhantomData))
    }

    /// Allocates a block that has no items yet.
    fn new(label: &[&[u8]], capacity: usize) -> Self {
        let label_bytes = label.iter().fold(0, |sum, part| part.len().saturating_add(sum));
        let (Ok(label_bytes), Ok(capacity)) = (label_bytes.try_into(), capacity.try_into()) else {
            panic!("a vector is too long");
        };
        let header =
            Header { start: AtomicU32::new(0), end: AtomicU32::new(0), capacity, label_bytes };
        let layout = Self::layout(&header);
        // SAFETY: the layout is not empty, and has room for the header and the label.
        unsafe {
            let Some(block) = Self::at(alloc::alloc(layout).cast()) else {
                alloc::handle_alloc_error(layout)
            };
            block.0.write(header);
            let mut place = block.0.add(1).cast::<u8>().as_ptr();
            for part in label {
                ptr::copy_nonoverlapping(part.as_ptr(), place, part.len());
                place = place.add(part.len());
            }
            block
        }
    }

    fn items_offset(header: &Header) -> usize {
        (size_of::<Header>() + header.label_bytes as usize).next_multiple_of(align_of::<T>())
    }

    fn layout(header: &Header) -> Layout {
        let item_bytes = size_of::<T>().saturating_mul(header.capacity as usize);
        let bytes = Self::items_offset(header).saturating_add(item_bytes);
        Layout::from_size_align(bytes, align_of::<Header>().max(align_of::<T>()))
            .unwrap_or_else(|_| panic!("a vector is too long"))
    }

    unsafe fn header<'a>(self) -> &'a Header {
        // SAFETY: the header was written when the block was allocated.
        unsafe { self.0.as_ref() }
    }

    unsafe fn label<'a>(self) -> &'a [u8] {
        // SAFETY: the label follows the header, and is never written again.
        unsafe {
            slice::from_raw_parts(self.0.add(1).as_ptr().cast(), self.header().label_bytes as usize)
        }
    }

    unsafe fn first_place(self) -> *mut T {
        // SAFETY: the offset is within the allocation, or at its end.
        unsafe { self.0.as_ptr().byte_add(Self::items_offset(self.header())).cast() }
    }

    unsafe fn items<'a>(self) -> &'a [T] {
        // SAFETY: the items before `end` are initialized and no longer written. `start` is loaded
        // first, and `end` only grows, so it cannot then be smaller than `start`.
        unsafe {
            let start = self.header().start.load(Acquire) as usize;
            let end = self.header().end.load(Acquire) as usize;
            slice::from_raw_parts(self.first_place().add(start), end - start)
        }
    }

    /// The caller must be the block's only writer, and the block must not be full.
    unsafe fn push(self, item: T) {
        // SAFETY: the place is within the block, and no reader looks at or past `end`.
        unsafe {
            let end = self.header().end.load(Relaxed);
            self.first_place().add(end as usize).write(item);
            self.header().end.store(end + 1, Release);
        }
    }

    /// Drops the first `owned` readable items, or all if there are fewer, and frees the block.
    /// Nobody else may use the block, or any other copy of those items.
    unsafe fn free(self, owned: usize) {
        // SAFETY: the items are initialized, and the layout is the one of the allocation.
        unsafe {
            let (header, len) = (self.header(), self.items().len());
            let first = self.first_place().add(header.start.load(Relaxed) as usize);
            ptr::slice_from_raw_parts_mut(first, owned.min(len)).drop_in_place();
            let layout = Self::layout(header);
            alloc::dealloc(self.0.as_ptr().cast(), layout);
        }
    }
}
