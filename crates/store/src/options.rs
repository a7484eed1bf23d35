//! The options with which a store is opened.

use crate::budget::MemoryBudget;

/// How to open a [`Store`](crate::Store), or to create one by an [`Import`](crate::Import).
#[derive(Clone, Copy)]
pub struct StoreOptions {
    pub(crate) budget: MemoryBudget,
    pub(crate) has_background_work: bool,
}

impl StoreOptions {
    /// The store aims to use `memory_bytes`, RocksDB's buffers included.
    pub fn new(memory_bytes: usize) -> Self {
        Self { budget: MemoryBudget::new(memory_bytes), has_background_work: true }
    }

    /// Lowers how much memory live keys may take before a store that may evict them does so. The
    /// default, and the most, is half of the budget.
    #[must_use]
    pub fn with_resident_bytes(self, bytes: usize) -> Self {
        Self { budget: self.budget.with_resident_heads(bytes), ..self }
    }

    /// Keeps RocksDB from flushing or compacting unless it is asked to. What a crash loses then
    /// depends only on the calls that were made, which a deterministic simulation needs. RocksDB's
    /// buffers no longer respect the memory budget.
    #[must_use]
    pub fn without_background_work(self) -> Self {
        Self { has_background_work: false, ..self }
    }

    /// Returns the total size of RocksDB's memtables, which it flushes by itself once they are full.
    pub(crate) fn write_buffer_bytes(self) -> usize {
        const NEVER_FULL_BYTES: usize = 1 << 30;
        if self.has_background_work { self.budget.write_buffers() } else { NEVER_FULL_BYTES }
    }
}
