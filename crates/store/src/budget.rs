//! How a store divides its memory.

#[derive(Clone, Copy)]
pub(crate) struct MemoryBudget(pub usize);

impl MemoryBudget {
    /// Past this, superseded versions and dead keys leave RAM however young they are.
    pub fn chains(self) -> usize {
        self.0 / 2
    }

    /// Likewise for superseded versions alone. They come and go fast, and so cost the allocator
    /// about half as much again.
    pub fn superseded(self) -> usize {
        self.0 / 5
    }

    /// What heads alone may take. They cannot leave RAM, so a caller should stop adding data here.
    pub fn heads(self) -> usize {
        self.0 / 7 * 5
    }

    /// New versions wait for a cut until there are this many bytes of them.
    pub fn write_behind_batch(self) -> usize {
        (self.0 / 16).max(1)
    }

    /// A cut whose batch would be larger is written in parts. Only a request that changes much at
    /// once, as a flush does, makes one.
    pub fn max_unstaged_batch(self) -> usize {
        4 * self.write_behind_batch()
    }

    pub fn staged_chunk(self) -> usize {
        (self.0 / 128).clamp(1, 8 << 20)
    }

    pub fn write_buffers(self) -> usize {
        self.0 / 8
    }

    pub fn disk_cache(self) -> usize {
        self.0 / 16
    }

    pub fn archive_cache(self) -> usize {
        self.0 / 32
    }

    /// A segment is built and read back whole.
    pub fn segment(self) -> usize {
        (self.0 / 32).clamp(1 << 20, 16 << 20)
    }
}
