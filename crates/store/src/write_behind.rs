//! Copies new versions from RAM to RocksDB, in atomic batches.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::MutexGuard;

use crate::disk::{Batch, Filing, Notes, State, Table};
use crate::pins::Numbered;
use crate::ram::{Resident, WARMED_KEYS, touch};
use crate::slot::{Slot, count_through};
use crate::write_members::put_members;
use crate::{Hash, Key, OwnedKey, Result, ScanPosition, Segment, SegmentId, Store};
use crate::{Timestamp, Version, VersionNumber, Watermarks};

/// Of a longer record, the processor fetches the rest ahead by itself.
const WARMED_BYTES: usize = 384;

/// What has been applied since the last cut.
#[derive(Default)]
pub(crate) struct Backlog {
    pub after: Timestamp,
    keys: Vec<OwnedKey>,
    pub changes: Notes,
    pub added_segments: Vec<Segment>,
    pub removed_segments: Vec<SegmentId>,
    pub bytes: usize,
}

impl Backlog {
    pub fn after(time: Timestamp) -> Self {
        Self { after: time, ..Self::default() }
    }

    pub fn add(&mut self, key: &OwnedKey, slot: &Slot, old_head_time: Timestamp) {
        if old_head_time <= self.after {
            self.keys.push(key.clone());
        }
        self.changes.push(slot.timestamp, key.as_key().into(), []);
        self.bytes += slot.bytes() + key.as_bytes().len();
    }

    pub fn add_expiry(&mut self, time: Timestamp, key: &OwnedKey, last_newest: Timestamp) {
        self.changes.push(time, key.as_key().into(), [time.0 - last_newest.0]);
        self.bytes += key.as_bytes().len();
    }
}

/// What RocksDB has been given.
pub(crate) struct Written {
    pub through: Timestamp,
    /// Collection goes no further than these, so a crash cannot take back a watermark and keep
    /// the deletions that it caused.
    pub watermarks: Numbered,
    /// For each cut, oldest first: its time, and the keys of which it superseded a version.
    pub superseded: VecDeque<(Timestamp, Vec<OwnedKey>)>,
    pub superseded_keys: usize,
    /// No ended generation is noted before this.
    pub endings_from: Filing,
}

impl Written {
    pub fn new(through: Timestamp, watermarks: Numbered) -> Self {
        let (superseded, endings_from) = Default::default();
        Self { through, watermarks, superseded, superseded_keys: 0, endings_from }
    }
}

/// Everything applied up to one moment, on its way to RocksDB.
#[must_use = "the versions of a cut are lost to the disk unless it is written"]
pub struct Cut<'a> {
    store: &'a Store,
    written: MutexGuard<'a, Written>,
    backlog: Backlog,
    changes: Arc<Notes>,
    time: Timestamp,
    watermarks: Numbered,
    appended_versions: u64,
}

/// A key's newest version in a cut.
struct Head<'a> {
    key: Key<'a>,
    resident: &'a Resident,
    timestamp: Timestamp,
    record: &'a [u8],
    follows: Hash,
    hash: Hash,
    /// The disk has had no head for it.
    is_new: bool,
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
        self.writer.lock().backlog.bytes / self.budget.cut()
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
    pub fn cut(&self) -> Cut<'_> {
        self.cut_while(|| ()).0
    }

    /// Waits its turn at the disk, then calls `hold_still` and makes a cut at once. The caller
    /// can so lock its own state for no longer than it takes to match the two.
    pub fn cut_while<T>(&self, hold_still: impl FnOnce() -> T) -> (Cut<'_>, T) {
        let (written, held) = (self.written.lock(), hold_still());
        let mut writer = self.writer.lock();
        let (time, watermarks) = (self.time(), self.generations.read().newest());
        let mut backlog = std::mem::replace(&mut writer.backlog, Backlog::after(time));
        let changes = Arc::new(std::mem::take(&mut backlog.changes));
        writer.cut_changes = (backlog.after, changes.clone());
        let appended_versions = writer.appended_versions;
        (Cut { store: self, written, backlog, changes, time, watermarks, appended_versions }, held)
    }

    /// Makes every cut written so far survive a crash.
    pub fn sync(&self) -> Result<()> {
        self.disk.sync()
    }
}

impl Cut<'_> {
    /// Writes the versions, their hashes and notes, and the caller's state, all or nothing.
    /// After [`Error::DiskFull`](crate::Error::DiskFull), call it again until it succeeds.
    pub fn write(&mut self, callers_state: &[u8]) -> Result<()> {
        let (mut batch, ram) =
            (self.store.disk.batch(self.backlog.bytes * 3 / 2)?, self.store.ram.pin());
        // RocksDB inserts sorted keys much faster, and the two tables have different orders.
        let (mut names, mut superseded) = (Vec::new(), Vec::new());
        let mut heads = Vec::with_capacity(self.backlog.keys.len());
        for keys in sorted_copies(&self.backlog.keys, &mut names).chunks(WARMED_KEYS) {
            for (found, &key) in ram.warm(keys.iter().copied(), WARMED_BYTES).into_iter().zip(keys)
            {
                let Some((owned, resident)) = found else {
                    unreachable!("a key is retired only once its versions are written");
                };
                let (head, supersedes) =
                    self.put_superseded(&mut batch, key, resident, ram.slots(resident))?;
                superseded.extend(supersedes.then(|| owned.clone()));
                heads.push(head);
            }
        }
        let mut scan_order: Vec<_> =
            heads.iter().map(|head| (ScanPosition::of(head.key.name), head)).collect();
        scan_order.sort_unstable_by_key(|&(position, _)| position);
        for step in scan_order.chunks(WARMED_KEYS) {
            touch(step.iter().map(|(_, head)| head.record), WARMED_BYTES);
            for &(position, &Head { key, follows, hash, timestamp, record, .. }) in step {
                batch.put_head(
                    position,
                    key,
                    follows,
                    (&Version::decode(timestamp, record)?, hash),
                );
            }
        }
        self.put_the_rest(&mut batch, callers_state)?;
        batch.commit_under(self.time)?;

        for Head { key, resident, follows, is_new, .. } in heads {
            *resident.stored_head_follows.lock() = follows;
            if is_new {
                self.store.ram.unlisted.remove(&OwnedKey::from(key));
            }
        }
        (self.backlog, self.changes) = (Backlog::after(self.time), Arc::default());
        (self.written.through, self.written.watermarks) = (self.time, self.watermarks.clone());
        if !superseded.is_empty() {
            superseded.shrink_to_fit();
            self.written.superseded_keys += superseded.len();
            self.written.superseded.push_back((self.time, superseded));
        }
        Ok(())
    }

    /// Returns the key's new head, and whether it had versions to put.
    fn put_superseded<'k>(
        &self,
        batch: &mut Batch<'_>,
        key: Key<'k>,
        resident: &'k Resident,
        slots: &'k [Slot],
    ) -> Result<(Head<'k>, bool)> {
        let already_written = count_through(slots, self.backlog.after);
        // The head that the disk has now comes along: it moves in with the older versions.
        let slots = &slots[already_written.saturating_sub(1)..count_through(slots, self.time)];
        let Some((head, superseded)) = slots.split_last() else {
            unreachable!("a key is in the backlog because it has a new version");
        };

        if already_written > 0 {
            // Heads that are replaced by their like are compacted away in the course of things.
            batch.tally.head_garbage_bytes +=
                slots[0].record.len().saturating_sub(2 * head.record.len()) as u64;
        }
        put_members(batch, key, slots, self.backlog.after)?;
        let follows = match already_written {
            1.. => *resident.stored_head_follows.lock(),
            0 if slots[0].version()?.number == VersionNumber::FIRST => Hash::default(),
            0 => self.store.disk.epitaph(key)?.map_or(Hash::default(), |epitaph| epitaph.hash),
        };
        let follows = batch.put_versions(key, follows, superseded, head.timestamp)?;
        let (hash, is_new) = (follows.followed_by(key, &head.version()?), already_written == 0);
        if is_new {
            batch.put(Table::Names, OwnedKey::from(key).as_bytes(), b"");
        }
        let (timestamp, record) = (head.timestamp, &head.record);
        Ok((
            Head { key, resident, timestamp, record, follows, hash, is_new },
            !superseded.is_empty(),
        ))
    }

    fn put_the_rest(&self, batch: &mut Batch<'_>, callers: &[u8]) -> Result<()> {
        batch.put_changes(&self.changes);
        self.backlog.added_segments.iter().for_each(|&segment| batch.add_segment(segment));
        self.backlog.removed_segments.iter().try_for_each(|&id| batch.remove_segment(id))?;
        let Self { time, appended_versions, .. } = *self;
        let watermarks = Watermarks::clone(&self.watermarks.watermarks);
        let (resident_keys, callers) = (self.store.ram.keys() as u64, callers.to_vec());
        let state = State { time, appended_versions, resident_keys, watermarks, callers };
        batch.put(Table::State, State::KEY, &state.encode());
        Ok(())
    }
}
