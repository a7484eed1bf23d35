//! Keeps the RocksDB batches of one write-behind batch to a bounded size.
//!
//! Everything goes into one RocksDB batch if it fits. Otherwise the write becomes a
//! [`StagedBatch`], and continues in chunks.

use crate::disk::{Batch, Disk, StagedBatch};
use crate::model::{Result, Timestamp};

/// Something that puts are added to, in small groups that belong together.
pub(super) trait Sink<'a> {
    fn add(&mut self, puts: impl FnOnce(&mut Batch<'a>) -> Result<()>) -> Result<()>;
}

impl<'a> Sink<'a> for Batch<'a> {
    fn add(&mut self, puts: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        puts(self)
    }
}

/// The chunks that have been stored. It outlasts an attempt that meets a full disk.
pub(super) struct Chunks<'a> {
    disk: &'a Disk,
    /// The time under which index entries are stored.
    time: Timestamp,
    staged: Option<StagedBatch<'a>>,
    /// The size at which the write is staged after all.
    unstaged_bytes: usize,
    chunk_bytes: usize,
    /// How many of the groups that were given to [`Sink::add`] are stored.
    stored_groups: usize,
}

/// The chunk that is being filled. Each attempt must add the same groups in the same order, and
/// those that an earlier attempt stored are skipped.
pub(super) struct OpenChunk<'c, 'a> {
    chunks: &'c mut Chunks<'a>,
    pub batch: Batch<'a>,
    groups: usize,
}

impl<'a> Chunks<'a> {
    pub fn new(disk: &'a Disk, time: Timestamp, unstaged_bytes: usize, chunk_bytes: usize) -> Self {
        Self { disk, time, staged: None, unstaged_bytes, chunk_bytes, stored_groups: 0 }
    }

    /// Stages the write from its start.
    pub fn stage(&mut self, chunk_bytes: usize) {
        self.staged.get_or_insert_with(|| StagedBatch::new(self.disk));
        self.chunk_bytes = chunk_bytes;
    }

    /// Begins an attempt. If the write is not staged, it is likely to have `expected_bytes`.
    pub fn open(&mut self, expected_bytes: usize) -> Result<OpenChunk<'_, 'a>> {
        Ok(OpenChunk { batch: self.batch(expected_bytes)?, chunks: self, groups: 0 })
    }

    fn batch(&self, expected_bytes: usize) -> Result<Batch<'a>> {
        match &self.staged {
            Some(staged) => staged.batch(2 * self.chunk_bytes),
            None => self.disk.batch(expected_bytes),
        }
    }

    /// Carries out the stored chunks, after the last one has been stored.
    pub fn finish(&mut self) -> Result<()> {
        self.staged.as_ref().map_or(Ok(()), StagedBatch::finish)?;
        (self.staged, self.stored_groups) = (None, 0);
        Ok(())
    }
}

impl OpenChunk<'_, '_> {
    /// Returns the size at which this chunk is full.
    pub fn limit(&self) -> usize {
        let Chunks { staged, unstaged_bytes, chunk_bytes, .. } = &self.chunks;
        if staged.is_some() { *chunk_bytes } else { *unstaged_bytes }
    }

    /// Stores this chunk, and starts another.
    pub fn store(&mut self, is_last: bool) -> Result<()> {
        let chunks = &mut *self.chunks;
        let mut batch = std::mem::replace(&mut self.batch, chunks.disk.batch(0)?);
        batch.put_index_entries(chunks.time);
        if is_last && chunks.staged.is_none() {
            return batch.commit();
        }
        chunks.staged.get_or_insert_with(|| StagedBatch::new(chunks.disk)).add(batch, is_last)?;
        chunks.stored_groups = self.groups;
        if !is_last {
            self.batch = chunks.batch(0)?;
        }
        Ok(())
    }
}

impl<'a> Sink<'a> for OpenChunk<'_, 'a> {
    fn add(&mut self, puts: impl FnOnce(&mut Batch<'a>) -> Result<()>) -> Result<()> {
        let is_stored = self.groups < self.chunks.stored_groups;
        self.groups += 1;
        if !is_stored {
            puts(&mut self.batch)?;
            if self.batch.bytes() >= self.limit() {
                self.store(false)?;
            }
        }
        Ok(())
    }
}
