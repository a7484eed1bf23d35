//! The write-behind batch, which copies new versions from RAM to RocksDB atomically.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::chunks::{Chunks, Sink};
use super::expiry::{Counted, ExpiryWriter};
use super::flusher::{FlushState, Flusher};
use super::keys::{KeyWriter, sort_by_name};
use super::revived_keys::RevivedKeys;
use crate::budget::MemoryBudget;
use crate::disk::{Batch, BlobPolicy, Disk, EvictionState, IndexKind, StoreState, Table};
use crate::memory::{Applier, Backlog, ExpiryDelta, KeyId, Ram, Unwritten};
use crate::model::{KeyCounts, Result, Timestamp, Watermarks};

const HASHES_PER_LOCK: usize = 1024;

/// Everything that was applied up to one log time, on its way to RocksDB.
///
/// Other writes to the disk wait until it is dropped.
#[must_use = "the batch's versions never reach the disk unless it is written"]
pub struct WriteBehindBatch<'a> {
    ram: &'a Ram,
    disk: &'a Disk,
    applier: &'a Applier,
    flusher: &'a Flusher,
    flushed: MutexGuard<'a, FlushState>,
    unwritten: Unwritten,
    chunks: Chunks<'a>,
    blob_policy: BlobPolicy,
    progress: Progress,
}

/// How much has been written, so that a write that met a full disk can resume.
#[derive(Default)]
struct Progress {
    keys: usize,
    is_complete: bool,
    counted: Counted,
    /// The keys that had a version superseded.
    superseded: Vec<KeyId>,
    /// The keys that got the tombstone of a flush, each with the time of its last.
    flushed: Vec<(KeyId, Timestamp)>,
}

impl<'a> WriteBehindBatch<'a> {
    pub(crate) fn new(
        ram: &'a Ram,
        disk: &'a Disk,
        applier: &'a Applier,
        flusher: &'a Flusher,
        budget: MemoryBudget,
        flushed: MutexGuard<'a, FlushState>,
        unwritten: Unwritten,
    ) -> Self {
        let expected_bytes = unwritten.backlog.batch_bytes();
        let unstaged_bytes = expected_bytes + budget.write_behind_batch() / 2;
        let mut chunks = Chunks::new(disk, unwritten.time, unstaged_bytes, budget.staged_chunk());
        if expected_bytes > budget.max_unstaged_batch() {
            chunks.stage(budget.staged_chunk());
        }
        let is_heavy = unwritten.backlog.bytes >= budget.heavy_write_behind_batch();
        let blob_policy = if is_heavy { BlobPolicy::HeavyLoad } else { BlobPolicy::LightLoad };
        let progress = Progress::default();
        Self { ram, disk, applier, flusher, flushed, unwritten, chunks, blob_policy, progress }
    }

    /// Makes this a staged batch, which is written in chunks of about `chunk_bytes`. That saves
    /// memory, but writes each byte twice. A batch that is large for the store's memory budget is
    /// staged automatically.
    pub fn staged(mut self, chunk_bytes: usize) -> Self {
        self.chunks.stage(chunk_bytes);
        self
    }

    /// Atomically writes the versions, their hashes and index entries, and the caller's state.
    /// After [`Error::DiskFull`](crate::Error::DiskFull), call it again until it succeeds.
    pub fn write(&mut self, caller_state: &[u8]) -> Result<()> {
        self.disk.set_blob_policy(self.blob_policy)?;
        if !self.progress.is_complete {
            self.store_chunks(caller_state)?;
        }
        self.chunks.finish()?;

        let Progress { mut superseded, flushed, counted, .. } = std::mem::take(&mut self.progress);
        // Once a flush's marker is dropped, no chain in RAM may skip its tombstone.
        for (id, time) in flushed {
            let ram = self.ram.pin();
            ram.drop_before(ram.unwritten_key(id).key(), time);
        }
        if let Some(expiry) = &mut self.unwritten.expiry {
            self.applier.finish_batch(counted.counts, counted.expired_keys);
            (expiry.counts_before, expiry.delta) =
                (counted.counts, Arc::new(ExpiryDelta::after(self.unwritten.time)));
        }
        self.ram.new_keys.forget_before(self.unwritten.next_new_key);
        let time = self.unwritten.time;
        self.unwritten.backlog = Backlog::after(time);
        self.unwritten.changes = Arc::default();
        self.flushed.through = time;
        if self.unwritten.expiry.is_some() {
            self.ram.residency.set_evictable_through(time);
        }
        self.flushed.watermarks = self.unwritten.watermarks.clone();
        if !superseded.is_empty() {
            superseded.shrink_to_fit();
            self.flushed.superseded_keys += superseded.len();
            self.flushed.superseded.push_back((time, superseded));
        }
        Ok(())
    }

    /// Stores what is left of the batch. Nothing in RAM changes until a chunk has been stored, so a
    /// failed call can be repeated.
    fn store_chunks(&mut self, caller_state: &[u8]) -> Result<()> {
        let Self { ram, disk, flusher, unwritten, chunks, progress, .. } = self;
        sort_by_name(&ram.pin(), &mut unwritten.backlog.keys);
        let Unwritten { backlog, changes, time, .. } = &*unwritten;
        let mut chunk = chunks.open(backlog.batch_bytes())?;
        let flushes = &unwritten.expiry.as_ref().map(|it| it.flushes.clone()).unwrap_or_default();
        let revived = RevivedKeys::read(ram, disk)?;
        let writer = KeyWriter { disk, flusher, backlog, through: *time, flushes, revived };

        // A key's head comes last, so that a reader who finds it also finds its members.
        writer.put_members_of_large_keys(&mut chunk, &ram.pin())?;
        for (last, block) in &changes.blocks {
            chunk.add(|batch| {
                batch.put_index_block(IndexKind::Changes, *last, block);
                Ok(())
            })?;
        }
        put_staged_changes(&mut chunk, backlog)?;
        if let Some(expiry) = &unwritten.expiry {
            let writer =
                ExpiryWriter { disk, ram: ram.pin(), delta: &expiry.delta, through: *time };
            progress.counted = writer.put(&mut chunk, expiry.counts_before)?;
        }
        while !progress.is_complete {
            let (pinned, keys, limit) = (ram.pin(), &backlog.keys[progress.keys..], chunk.limit());
            let heads = writer.put_keys(&mut chunk.batch, &pinned, keys, limit)?;
            let is_last = heads.len() == keys.len();
            if is_last {
                let counts = progress.counted.counts;
                put_manifest_and_state(&mut chunk.batch, ram, unwritten, counts, caller_state)?;
            }
            chunk.store(is_last)?;

            progress.keys += heads.len();
            progress.is_complete = is_last;
            for step in heads.chunks(HASHES_PER_LOCK) {
                let mut previous_hashes = flusher.previous_hashes();
                step.iter().for_each(|head| previous_hashes.set(head.id, head.previous_hash));
            }
            progress.flushed.extend(heads.iter().filter_map(|it| Some((it.id, it.flushed_at?))));
            progress.superseded.extend(heads.iter().filter(|it| it.supersedes).map(|it| it.id));
        }
        Ok(())
    }
}

fn put_staged_changes<'b>(sink: &mut impl Sink<'b>, backlog: &Backlog) -> Result<()> {
    if backlog.discards_staged {
        sink.add(|batch| {
            batch.delete_staged_pieces();
            Ok(())
        })?;
    }
    backlog.staged_pieces.iter().try_for_each(|piece| {
        sink.add(|batch| {
            batch.put_staged_piece(piece);
            // Like a deleted head, the piece is soon garbage that only a compaction frees.
            batch.counters.add_head_garbage(piece.bytes.len());
            Ok(())
        })
    })
}

fn put_manifest_and_state(
    batch: &mut Batch<'_>,
    ram: &Ram,
    unwritten: &Unwritten,
    counts: KeyCounts,
    caller_state: &[u8],
) -> Result<()> {
    let Unwritten { backlog, time, watermarks, appended_versions, .. } = unwritten;
    backlog.added_segments.iter().for_each(|&segment| batch.add_segment(segment));
    backlog.removed_segments.iter().try_for_each(|&id| batch.remove_segment(id))?;
    let state = StoreState {
        time: *time,
        appended_versions: *appended_versions,
        resident_keys: ram.keys() as u64,
        watermarks: Watermarks::clone(&watermarks.watermarks),
        caller_state: caller_state.to_vec(),
        eviction: unwritten.expiry.as_ref().map(|it| EvictionState {
            since: it.since,
            counts,
            flushes: it.flushes.clone(),
        }),
    };
    batch.put(Table::State, StoreState::KEY, &state.encode());
    Ok(())
}
