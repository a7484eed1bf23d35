//! The write-behind batch, which copies new versions from RAM to RocksDB atomically.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::flusher::FlushState;
use super::keys::{KeyWriter, sort_by_name};
use crate::budget::MemoryBudget;
use crate::disk::{Batch, BlobPolicy, Disk, IndexKind, StagedBatch, StoreState, Table};
use crate::memory::{Backlog, KeyId, Ram, Unwritten};
use crate::model::{Result, Watermarks};

/// Everything that was applied up to one log time, on its way to RocksDB.
///
/// Other writes to the disk wait until it is dropped.
#[must_use = "the batch's versions never reach the disk unless it is written"]
pub struct WriteBehindBatch<'a> {
    ram: &'a Ram,
    disk: &'a Disk,
    flushed: MutexGuard<'a, FlushState>,
    unwritten: Unwritten,
    /// `None` if everything goes into one RocksDB batch.
    staging: Option<Staging<'a>>,
    blob_policy: BlobPolicy,
    progress: Progress,
}

struct Staging<'a> {
    batch: StagedBatch<'a>,
    chunk_bytes: usize,
}

/// How much has been written, so that a write that met a full disk can resume.
#[derive(Default)]
struct Progress {
    keys: usize,
    change_blocks: usize,
    is_complete: bool,
    /// The keys that had a version superseded.
    superseded: Vec<KeyId>,
}

impl<'a> WriteBehindBatch<'a> {
    pub(crate) fn new(
        ram: &'a Ram,
        disk: &'a Disk,
        budget: MemoryBudget,
        flushed: MutexGuard<'a, FlushState>,
        unwritten: Unwritten,
    ) -> Self {
        let is_large = unwritten.backlog.batch_bytes() > budget.max_unstaged_batch();
        let is_heavy = unwritten.backlog.bytes >= budget.heavy_write_behind_batch();
        let blob_policy = if is_heavy { BlobPolicy::HeavyLoad } else { BlobPolicy::LightLoad };
        let progress = Progress::default();
        let batch = Self { ram, disk, flushed, unwritten, staging: None, blob_policy, progress };
        if is_large { batch.staged(budget.staged_chunk()) } else { batch }
    }

    /// Makes this a staged batch, which is written in chunks of about `chunk_bytes`. That saves
    /// memory, but writes each byte twice. A batch that is large for the store's memory budget is
    /// staged automatically.
    pub fn staged(mut self, chunk_bytes: usize) -> Self {
        let batch = match self.staging.take() {
            Some(staging) => staging.batch,
            None => StagedBatch::new(self.disk),
        };
        self.staging = Some(Staging { batch, chunk_bytes });
        self
    }

    /// Atomically writes the versions, their hashes and index entries, and the caller's state.
    /// After [`Error::DiskFull`](crate::Error::DiskFull), call it again until it succeeds.
    pub fn write(&mut self, caller_state: &[u8]) -> Result<()> {
        self.disk.set_blob_policy(self.blob_policy)?;
        sort_by_name(&self.ram.pin(), &mut self.unwritten.backlog.keys);
        while !self.progress.is_complete {
            self.write_chunk(caller_state)?;
        }
        if let Some(staging) = &self.staging {
            staging.batch.finish()?;
        }

        let mut superseded = std::mem::take(&mut self.progress).superseded;
        self.ram.new_keys.forget_before(self.unwritten.next_new_key);
        let time = self.unwritten.time;
        self.unwritten.backlog = Backlog::after(time);
        self.unwritten.changes = Arc::default();
        self.staging = None;
        self.flushed.through = time;
        self.flushed.watermarks = self.unwritten.watermarks.clone();
        if !superseded.is_empty() {
            superseded.shrink_to_fit();
            self.flushed.superseded_keys += superseded.len();
            self.flushed.superseded.push_back((time, superseded));
        }
        Ok(())
    }

    /// Writes the whole batch or, if it is staged, its next chunk. A key never spans two chunks.
    fn write_chunk(&mut self, caller_state: &[u8]) -> Result<()> {
        let Unwritten { backlog, changes, time, .. } = &self.unwritten;
        let (mut batch, limit) = match &self.staging {
            Some(Staging { batch, chunk_bytes }) => (batch.batch(2 * chunk_bytes)?, *chunk_bytes),
            None => (self.disk.batch(backlog.batch_bytes())?, usize::MAX),
        };
        let (ram, keys) = (self.ram.pin(), &backlog.keys);
        let previous_hashes = &self.flushed.previous_hashes;
        let writer =
            KeyWriter { disk: self.disk, previous_hashes, after: backlog.after, through: *time };
        let heads = writer.put_keys(&mut batch, &ram, &keys[self.progress.keys..], limit)?;
        let keys_put = self.progress.keys + heads.len();
        let mut blocks_put = self.progress.change_blocks;
        while keys_put == keys.len()
            && let Some((last, block)) = changes.blocks.get(blocks_put)
        {
            batch.put_index_block(IndexKind::Changes, *last, block);
            blocks_put += 1;
            if batch.bytes() >= limit {
                break;
            }
        }
        let is_last = keys_put == keys.len() && blocks_put == changes.blocks.len();
        if is_last {
            self.put_manifest_and_state(&mut batch, caller_state)?;
        }
        batch.put_index_entries(*time);
        match &mut self.staging {
            Some(staging) => staging.batch.add(batch, is_last)?,
            None => batch.commit()?,
        }

        // Nothing in RAM changes until the write has succeeded, so a failed one can be repeated.
        self.progress.keys = keys_put;
        self.progress.change_blocks = blocks_put;
        self.progress.is_complete = is_last;
        for head in heads {
            self.flushed.previous_hashes.set(head.id, head.previous_hash);
            if head.supersedes {
                self.progress.superseded.push(head.id);
            }
        }
        Ok(())
    }

    fn put_manifest_and_state(&self, batch: &mut Batch<'_>, caller_state: &[u8]) -> Result<()> {
        let Unwritten { backlog, time, watermarks, appended_versions, .. } = &self.unwritten;
        backlog.added_segments.iter().for_each(|&segment| batch.add_segment(segment));
        backlog.removed_segments.iter().try_for_each(|&id| batch.remove_segment(id))?;
        let state = StoreState {
            time: *time,
            appended_versions: *appended_versions,
            resident_keys: self.ram.keys() as u64,
            watermarks: Watermarks::clone(&watermarks.watermarks),
            caller_state: caller_state.to_vec(),
        };
        batch.put(Table::State, StoreState::KEY, &state.encode());
        Ok(())
    }
}
