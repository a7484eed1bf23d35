//! Divides the store's memory budget between its tiers, buffers and caches.

/// How much memory the store aims to use. Each method returns one share, in bytes.
#[derive(Clone, Copy)]
pub(crate) struct MemoryBudget {
    total: usize,
    resident_heads: usize,
    /// How much of the chains' share they may not use at the moment.
    withheld: usize,
}

impl MemoryBudget {
    pub fn new(total: usize) -> Self {
        Self { total, resident_heads: total / 2, withheld: 0 }
    }

    pub fn with_resident_heads(self, bytes: usize) -> Self {
        Self { resident_heads: bytes.min(self.chains()), ..self }
    }

    /// Takes up to three quarters of their share away from the chains.
    pub fn withholding(self, bytes: usize) -> Self {
        let smaller = Self { withheld: bytes.min(self.total / 8 * 3), ..self };
        smaller.with_resident_heads(self.resident_heads)
    }

    /// The limit for all chains in RAM. Above it, superseded versions and dead keys are demoted
    /// however young they are.
    pub fn chains(self) -> usize {
        self.total / 2 - self.withheld
    }

    /// The same kind of limit for superseded versions alone. They are allocated and freed quickly,
    /// which costs the allocator about 50% extra.
    pub fn superseded(self) -> usize {
        self.total / 5
    }

    /// The limit for heads in a store that does not evict keys. A caller should stop adding data
    /// when it is reached.
    pub fn heads(self) -> usize {
        self.total / 7 * 5
    }

    /// The limit for heads in any other store, above which keys are evicted.
    pub fn resident_heads(self) -> usize {
        self.resident_heads
    }

    /// The limit that a load enforces. With a smaller one, concurrent loads would evict each other's
    /// keys before those were used. The next demotion evicts the excess.
    pub fn heads_while_loading(self) -> usize {
        self.resident_heads.max(self.load())
    }

    /// How far below that limit an eviction goes, so that the next few keys fit without another.
    pub fn eviction_step(self) -> usize {
        (self.resident_heads / 512).min(1 << 20)
    }

    /// The most that one call loads, so that a long list of keys does not evict its own start.
    pub fn load(self) -> usize {
        (self.total / 32).max(1)
    }

    /// A write-behind batch is due once this many bytes of new versions are waiting.
    pub fn write_behind_batch(self) -> usize {
        (self.total / 16).max(1)
    }

    /// A batch of this size shows that writes are heavy enough to fill RocksDB's memtables.
    pub fn heavy_write_behind_batch(self) -> usize {
        self.write_behind_batch() / 4
    }

    /// A larger write-behind batch is staged. Only a request that changes a lot at once, such as
    /// `FLUSHALL`, produces one.
    pub fn max_unstaged_batch(self) -> usize {
        4 * self.write_behind_batch()
    }

    /// The size of one chunk of a staged batch.
    pub fn staged_chunk(self) -> usize {
        (self.total / 128).clamp(1, 8 << 20)
    }

    /// The total size of RocksDB's memtables.
    pub fn write_buffers(self) -> usize {
        self.total / 8
    }

    pub fn disk_cache(self) -> usize {
        self.total / 10
    }

    pub fn archive_cache(self) -> usize {
        self.total / 32
    }

    /// The size of an archive segment. A segment is built and read back in one piece, so it must
    /// fit in memory.
    pub fn segment(self) -> usize {
        (self.total / 32).clamp(1 << 20, 16 << 20)
    }
}
