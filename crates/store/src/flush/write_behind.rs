//! Copies new versions from RAM to RocksDB, a whole cut or none of it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::members::put_members;
use crate::disk::{Batch, IndexKind, IndexPosition, StagedBatch, StoreState, Table};
use crate::memory::{Backlog, NumberedWatermarks, PREFETCH_KEYS, PinnedRam, ResidentKey, Slot};
use crate::memory::{count_through, prefetch_bytes};
use crate::model::{Hash, IndexBlocks, Key, OwnedKey, Result, ScanPosition, Timestamp, Version};
use crate::model::{VersionNumber, Watermarks};
use crate::store::Store;

/// Of a longer record, the processor fetches the rest ahead by itself.
const PREFETCH_BYTES: usize = 384;

/// What RocksDB has been given.
pub(crate) struct Written {
    pub through: Timestamp,
    /// Collection goes no further than these, so a crash cannot take back a watermark and keep
    /// the deletions that it caused.
    pub watermarks: NumberedWatermarks,
    /// For each cut, oldest first: its time, and the keys of which it superseded a version.
    pub superseded: VecDeque<(Timestamp, Vec<OwnedKey>)>,
    pub superseded_keys: usize,
    /// No ended generation is noted before this.
    pub ended_generations_from: IndexPosition,
}

impl Written {
    pub fn new(through: Timestamp, watermarks: NumberedWatermarks) -> Self {
        let (superseded, ended_generations_from) = Default::default();
        Self { through, watermarks, superseded, superseded_keys: 0, ended_generations_from }
    }
}

/// Everything applied up to one moment, on its way to RocksDB.
#[must_use = "the versions of a cut are lost to the disk unless it is written"]
pub struct WriteBehindBatch<'a> {
    store: &'a Store,
    written: MutexGuard<'a, Written>,
    backlog: Backlog,
    changes: Arc<IndexBlocks>,
    time: Timestamp,
    watermarks: NumberedWatermarks,
    appended_versions: u64,
    /// With the size of each, unless it is written as one batch.
    parts: Option<(StagedBatch<'a>, usize)>,
    progress: Progress,
}

/// What of a cut has been put, so that a write which met a full disk goes on from there.
#[derive(Default)]
struct Progress {
    keys: usize,
    change_blocks: usize,
    is_complete: bool,
    /// The keys of which it superseded a version.
    superseded: Vec<OwnedKey>,
    /// Those that the disk has had no head for.
    new: Vec<OwnedKey>,
}

/// A key's newest version in a cut.
struct Head<'a> {
    key: Key<'a>,
    owned: &'a OwnedKey,
    resident: &'a ResidentKey,
    timestamp: Timestamp,
    record: &'a [u8],
    previous_hash: Hash,
    hash: Hash,
    /// The disk has had no head for it.
    is_new: bool,
    supersedes: bool,
}

/// Their names lie side by side, so that comparing two misses no cache.
fn sorted_copies<'a>(keys: &[OwnedKey], names: &'a mut Vec<u8>) -> Vec<Key<'a>> {
    keys.iter().for_each(|key| names.extend_from_slice(key.as_bytes()));
    let mut names = &names[..];
    let copies = keys.iter().filter_map(|key| names.split_off(..key.as_bytes().len()));
    let mut copies: Vec<_> = copies.map(Key::of_bytes).collect();
    copies.sort_unstable();
    copies
}

impl Store {
    /// How many cuts' worth of versions wait to be written. At 1 a cut is due; a caller that
    /// keeps applying well past that outruns its memory.
    pub fn backlog(&self) -> usize {
        self.writer.lock().backlog.batches_due(self.budget)
    }

    /// Like [`Store::backlog`], but by the memory that they take while they wait, and not by the size
    /// of their batch.
    pub fn backlog_in_ram(&self) -> usize {
        self.writer.lock().backlog.bytes / self.budget.write_behind_batch()
    }

    /// How many keys wait to be written, and for how long at most, in log time.
    pub fn waiting_keys(&self) -> (usize, Duration) {
        let backlog = &self.writer.lock().backlog;
        (backlog.keys.len(), self.time().since(backlog.after))
    }

    /// The log time of the last cut that was written.
    pub fn written_through(&self) -> Timestamp {
        self.written.lock().through
    }

    /// Marks what has been applied so far.
    pub fn begin_write_behind(&self) -> WriteBehindBatch<'_> {
        self.begin_write_behind_with(|| ()).0
    }

    /// Waits its turn at the disk, then calls `hold_still` and makes a cut at once. The caller
    /// can so lock its own state for no longer than it takes to match the two.
    pub fn begin_write_behind_with<T>(
        &self,
        hold_still: impl FnOnce() -> T,
    ) -> (WriteBehindBatch<'_>, T) {
        let (written, held) = (self.written.lock(), hold_still());
        let mut writer = self.writer.lock();
        let time = self.time();
        let watermarks = self.generations.read().newest();
        let mut backlog = std::mem::replace(&mut writer.backlog, Backlog::after(time));
        let changes = Arc::new(std::mem::take(&mut backlog.changes));
        writer.last_batch_changes = (backlog.after, changes.clone());
        let appended_versions = writer.appended_versions;
        drop(writer);
        let is_large = backlog.batch_bytes() > self.budget.max_unstaged_batch();
        let cut = WriteBehindBatch {
            store: self,
            written,
            backlog,
            changes,
            time,
            watermarks,
            appended_versions,
            parts: None,
            progress: Progress::default(),
        };
        (if is_large { cut.staged(self.budget.staged_chunk()) } else { cut }, held)
    }

    /// Makes every cut written so far survive a crash.
    pub fn sync(&self) -> Result<()> {
        self.disk.sync()
    }
}

impl WriteBehindBatch<'_> {
    /// Has it written about so many bytes at a time, which spares memory and writes each byte twice.
    /// A cut that is large for the store's budget does so unasked.
    pub fn staged(mut self, bytes: usize) -> Self {
        let parts =
            self.parts.take().map_or_else(|| StagedBatch::new(&self.store.disk), |(old, _)| old);
        Self { parts: Some((parts, bytes)), ..self }
    }

    /// Writes the versions, their hashes and notes, and the caller's state, all or nothing.
    /// After [`Error::DiskFull`](crate::Error::DiskFull), call it again until it succeeds.
    pub fn write(&mut self, caller_state: &[u8]) -> Result<()> {
        let mut names = Vec::new();
        let keys = sorted_copies(&self.backlog.keys, &mut names);
        while !self.progress.is_complete {
            self.put_batch(&keys, caller_state)?;
        }
        if let Some((parts, _)) = &self.parts {
            parts.finish()?;
        }

        let Progress { mut superseded, new, .. } = std::mem::take(&mut self.progress);
        new.iter().for_each(|key| drop(self.store.ram.unwritten_names.remove(key)));
        self.backlog = Backlog::after(self.time);
        self.changes = Arc::default();
        self.parts = None;
        self.written.through = self.time;
        self.written.watermarks = self.watermarks.clone();
        if !superseded.is_empty() {
            superseded.shrink_to_fit();
            self.written.superseded_keys += superseded.len();
            self.written.superseded.push_back((self.time, superseded));
        }
        Ok(())
    }

    /// Puts the whole cut, or its next part. All that concerns one key is in one part.
    fn put_batch(&mut self, keys: &[Key<'_>], caller_state: &[u8]) -> Result<()> {
        let (mut batch, limit) = match &self.parts {
            Some((parts, bytes)) => (parts.batch(2 * bytes)?, *bytes),
            None => (self.store.disk.batch(self.backlog.batch_bytes())?, usize::MAX),
        };
        let ram = self.store.ram.pin();
        let heads = self.put_keys(&mut batch, &ram, &keys[self.progress.keys..], limit)?;
        let keys_put = self.progress.keys + heads.len();
        let mut blocks_put = self.progress.change_blocks;
        while keys_put == keys.len()
            && let Some((last, block)) = self.changes.blocks.get(blocks_put)
        {
            batch.put_index_block(IndexKind::Changes, *last, block);
            blocks_put += 1;
            if batch.bytes() >= limit {
                break;
            }
        }
        let is_last = keys_put == keys.len() && blocks_put == self.changes.blocks.len();
        if is_last {
            self.put_the_rest(&mut batch, caller_state)?;
        }
        batch.put_index_entries(self.time);
        match &mut self.parts {
            Some((parts, _)) => parts.add(batch, is_last)?,
            None => batch.commit()?,
        }

        let progress = &mut self.progress;
        progress.keys = keys_put;
        progress.change_blocks = blocks_put;
        progress.is_complete = is_last;
        for Head { owned, resident, previous_hash, is_new, supersedes, .. } in heads {
            *resident.hash_before_stored_head.lock() = previous_hash;
            progress.new.extend(is_new.then(|| owned.clone()));
            progress.superseded.extend(supersedes.then(|| owned.clone()));
        }
        Ok(())
    }

    /// Puts the versions of the first keys, until they pass `limit` bytes.
    fn put_keys<'k>(
        &self,
        batch: &mut Batch<'_>,
        ram: &'k PinnedRam<'_>,
        keys: &[Key<'k>],
        limit: usize,
    ) -> Result<Vec<Head<'k>>> {
        // RocksDB inserts sorted keys much faster, and the two tables have different orders.
        let mut heads = Vec::with_capacity(keys.len().min(limit / size_of::<Head<'_>>()));
        let mut head_bytes = 0;
        let warmed = keys
            .chunks(PREFETCH_KEYS)
            .flat_map(|keys| ram.prefetch(keys.iter().copied(), PREFETCH_BYTES));
        for (found, &key) in warmed.zip(keys) {
            let Some((owned, resident)) = found else {
                unreachable!("a key is retired only once its versions are written");
            };
            let head = self.put_superseded(batch, key, (owned, resident), ram.slots(resident))?;
            head_bytes += size_of::<Head<'_>>() + key.name.len() + head.record.len();
            heads.push(head);
            if batch.bytes() + head_bytes >= limit {
                break;
            }
        }
        let mut scan_order: Vec<_> =
            heads.iter().map(|head| (ScanPosition::of(head.key.name), head)).collect();
        scan_order.sort_unstable_by_key(|&(position, _)| position);
        for step in scan_order.chunks(PREFETCH_KEYS) {
            prefetch_bytes(step.iter().map(|(_, head)| head.record), PREFETCH_BYTES);
            for &(position, &Head { key, previous_hash, hash, timestamp, record, .. }) in step {
                let version = Version::decode(timestamp, record)?;
                batch.put_head(position, key, previous_hash, (&version, hash));
            }
        }
        Ok(heads)
    }

    /// Returns the key's new head, which is still to be put.
    fn put_superseded<'k>(
        &self,
        batch: &mut Batch<'_>,
        key: Key<'k>,
        (owned, resident): (&'k OwnedKey, &'k ResidentKey),
        slots: &'k [Slot],
    ) -> Result<Head<'k>> {
        let already_written = count_through(slots, self.backlog.after);
        // The head that the disk has now comes along: it moves in with the older versions.
        let slots = &slots[already_written.saturating_sub(1)..count_through(slots, self.time)];
        let Some((head, superseded)) = slots.split_last() else {
            unreachable!("a key is in the backlog because it has a new version");
        };

        if already_written > 0 {
            // Heads that are replaced by their like are compacted away in the course of things.
            batch.counters.head_garbage_bytes +=
                slots[0].record.len().saturating_sub(2 * head.record.len()) as u64;
        }
        put_members(batch, key, slots, self.backlog.after)?;
        let previous_hash = match already_written {
            1.. => *resident.hash_before_stored_head.lock(),
            0 if slots[0].version()?.number == VersionNumber::FIRST => Hash::default(),
            0 => self
                .store
                .disk
                .dead_key_record(key)?
                .map_or(Hash::default(), |dead_key| dead_key.hash),
        };
        let previous_hash = batch.put_versions(key, previous_hash, superseded, head.timestamp)?;
        let hash = previous_hash.followed_by(key, &head.version()?);
        let is_new = already_written == 0;
        if is_new {
            batch.put(Table::Names, owned.as_bytes(), b"");
        }
        let timestamp = head.timestamp;
        let record = &head.record;
        let supersedes = !superseded.is_empty();
        Ok(Head {
            key,
            owned,
            resident,
            timestamp,
            record,
            previous_hash,
            hash,
            is_new,
            supersedes,
        })
    }

    fn put_the_rest(&self, batch: &mut Batch<'_>, caller_state: &[u8]) -> Result<()> {
        self.backlog.added_segments.iter().for_each(|&segment| batch.add_segment(segment));
        self.backlog.removed_segments.iter().try_for_each(|&id| batch.remove_segment(id))?;
        let Self { time, appended_versions, .. } = *self;
        let watermarks = Watermarks::clone(&self.watermarks.watermarks);
        let resident_keys = self.store.ram.keys() as u64;
        let caller_state = caller_state.to_vec();
        let state = StoreState { time, appended_versions, resident_keys, watermarks, caller_state };
        batch.put(Table::State, StoreState::KEY, &state.encode());
        Ok(())
    }
}
