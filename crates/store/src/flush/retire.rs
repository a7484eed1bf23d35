//! Retires dead keys, which takes them out of RAM and out of the table of heads.
//!
//! A retired key's head becomes a version block. A dead-key record keeps what the key's next version
//! needs in order to continue the chain.

use std::ops::ControlFlow::{Break, Continue};

use super::flusher::{FlushState, Flusher};
use super::members::MemberWriter;
use crate::budget::MemoryBudget;
use crate::disk::{Batch, DeadlineRow, DeadlineSpan, Disk, IndexKind, IndexPosition, StoredHead};
use crate::memory::{Applier, Expiry, PREFETCH_KEYS, Ram, Slot, Visibility, key_bytes};
use crate::model::{
    Db, Hash, IndexBlocks, Key, OwnedKey, PendingFlushes, Result, ScanPosition, Timestamp,
};

/// How many keys are examined in one step, under one epoch guard and one pause of the applier.
const STEP_KEYS: usize = 256;
/// The same for the keys of a flushed database, which are cheaper because they are read in order.
const STEP_FLUSHED_KEYS: usize = 1024;

/// The parts of the store that retirement uses.
pub(super) struct Retirer<'a> {
    pub ram: &'a Ram,
    pub disk: &'a Disk,
    pub applier: &'a Applier,
    pub flusher: &'a Flusher,
    pub visibility: &'a Visibility,
    pub budget: MemoryBudget,
    /// Keys that were dead by this time are retired. It must have been written behind, or a crash
    /// could undo a key's end of life.
    pub dead_by: Timestamp,
    /// Is called for each key that expired, as opposed to being deleted.
    pub expired: &'a mut dyn FnMut(Key<'_>),
}

/// How far retirement has read the indexes on disk.
#[derive(Default)]
pub(super) struct RetireProgress {
    /// The index of dead heads has no entry before this position.
    dead_heads_from: IndexPosition,
    /// The end of the span of deadlines that is being read, and the next row in it.
    next_deadline: Option<(Timestamp, DeadlineRow)>,
    flush_pass: Option<FlushPass>,
}

/// A pass over a database's heads, which retires those that its flushes have deleted.
#[derive(Clone, Copy)]
struct FlushPass {
    db: Db,
    /// The flushes up to this time were written behind when the pass began, so it completes them.
    through: Timestamp,
    next: ScanPosition,
}

/// A RocksDB batch that retires keys.
struct Retirements<'a> {
    disk: &'a Disk,
    batch: Batch<'a>,
    flushes: PendingFlushes,
    written_through: Timestamp,
    keys: Vec<RetiredKey>,
}

struct RetiredKey {
    key: OwnedKey,
    /// The timestamp of its last version.
    last: Timestamp,
    end_of_life: Timestamp,
    has_expired: bool,
}

impl<'a> Retirer<'a> {
    /// Takes one short step. Returns whether there may be more to do.
    pub fn step(&mut self, flushed: &mut FlushState) -> Result<bool> {
        let resident = match self.applier.pause().expiry() {
            Expiry::OnDisk(_) => None,
            Expiry::InRam(index) => {
                let (ram, ids) = (self.ram.pin(), index.dead_by(self.dead_by).take(STEP_KEYS));
                Some(Vec::from_iter(
                    ids.filter_map(|id| Some(OwnedKey::from(ram.by_id(id)?.key()))),
                ))
            }
        };
        match resident {
            Some(keys) if keys.is_empty() => Ok(false),
            Some(keys) => {
                let (retirements, _) = self.examine(flushed, keys.iter().map(OwnedKey::as_key))?;
                self.commit(flushed, retirements).map(|()| true)
            }
            None => Ok(self.retire_flushed(flushed)?
                | self.retire_deleted(flushed)?
                | self.retire_expired(flushed)?),
        }
    }

    /// Retires keys that a pending flush has deleted. Returns whether any flush that has been written
    /// behind was pending.
    pub fn retire_flushed(&mut self, flushed: &mut FlushState) -> Result<bool> {
        let (flushes, through) = (self.visibility.flushes(), flushed.through);
        let new_pass = || {
            let (db, _) = flushes.iter().find(|&(_, time)| time <= through)?;
            Some(FlushPass { db, through, next: ScanPosition::default() })
        };
        let Some(pass) = flushed.retired.flush_pass.or_else(new_pass) else { return Ok(false) };
        let (mut retirements, mut examined, mut next) = (self.begin(flushed)?, 0, None);
        self.disk.for_each_head(
            pass.db,
            pass.next..ScanPosition::END,
            |position, key, block| {
                let is_full = examined >= STEP_FLUSHED_KEYS
                    || retirements.batch.bytes() > self.budget.staged_chunk();
                if is_full && position > pass.next {
                    next = Some(position);
                    return Ok(Break(()));
                }
                examined += 1;
                let stored = StoredHead::decode(key, block)?;
                let head = Slot::without_members(stored.version, &[])?;
                retirements
                    .add_if_dead(key, &head, stored.previous_hash, Timestamp::ZERO)
                    .map(Continue)
            },
        )?;
        self.commit(flushed, retirements)?;

        flushed.retired.flush_pass = next.map(|next| FlushPass { next, ..pass });
        if next.is_none() {
            // A load that began before the flush must not bring a deleted key back.
            self.ram.residency.note_departure(pass.through);
            self.visibility.change_flushes(|flushes| flushes.without(pass.db, pass.through));
        }
        Ok(true)
    }

    fn begin(&self, flushed: &FlushState) -> Result<Retirements<'a>> {
        let (disk, flushes, written_through) =
            (self.disk, self.visibility.flushes(), flushed.through);
        Ok(Retirements { disk, batch: disk.batch(0)?, flushes, written_through, keys: Vec::new() })
    }

    /// Retires keys from the index of dead heads.
    fn retire_deleted(&mut self, flushed: &mut FlushState) -> Result<bool> {
        let from = flushed.retired.dead_heads_from;
        let next = self.disk.index_blocks(IndexKind::DeadHeads, from, self.dead_by)?.next();
        let Some((position, block)) = next.transpose()? else { return Ok(false) };
        let entries = IndexBlocks::decode(&block)?;
        let (mut retirements, examined) =
            self.examine(flushed, entries.iter().map(|entry| entry.chain.key))?;
        let rest = &entries[examined..];
        retirements.batch.trim_index_block(IndexKind::DeadHeads, position, &block, rest);
        self.commit(flushed, retirements)?;
        flushed.retired.dead_heads_from = position;
        Ok(true)
    }

    /// Retires keys from the index of deadlines.
    fn retire_expired(&mut self, flushed: &mut FlushState) -> Result<bool> {
        let (through, from) = flushed.retired.next_deadline.clone().unzip();
        let after = self.disk.counters().expired_through;
        let span = DeadlineSpan { after, through: through.unwrap_or(self.dead_by) };
        if span.through <= after || span.through > self.dead_by {
            return Ok(false);
        }
        let (rows, next) = self.disk.page_of_deadlines(span, from.as_ref(), STEP_KEYS)?;
        let (mut retirements, examined) =
            self.examine(flushed, rows.iter().map(|(_, key)| key.as_key()))?;
        let next = rows.get(examined).cloned().or(next);
        if next.is_none() {
            retirements.batch.counters.expired_through = span.through;
        }
        self.commit(flushed, retirements)?;
        flushed.retired.next_deadline = next.map(|next| (span.through, next));
        Ok(flushed.retired.next_deadline.is_some() || span.through < self.dead_by)
    }

    /// Builds a batch that retires those of the keys that are dead. It stops when the batch is full,
    /// and so also returns how many keys it has examined.
    fn examine<'k>(
        &self,
        flushed: &FlushState,
        keys: impl Iterator<Item = Key<'k>>,
    ) -> Result<(Retirements<'a>, usize)> {
        let (disk, mut retirements) = (self.disk, self.begin(flushed)?);
        let (keys, mut seen, mut examined) = (Vec::from_iter(keys), ahash::HashSet::default(), 0);
        for step in keys.chunks(PREFETCH_KEYS) {
            let (ram, mut cold) = (self.ram.pin(), Vec::new());
            for &key in step.iter().filter(|&&key| seen.insert(key)) {
                // The hash is read under its lock, so that the id cannot have passed to a key that
                // was loaded meanwhile.
                let previous_hashes = self.flusher.previous_hashes();
                let resident = ram.resident(key).map(|it| (it.head(), previous_hashes.get(it.id)));
                drop(previous_hashes);
                match resident {
                    Some((head, hash)) => retirements.add_if_dead(key, head, hash, self.dead_by)?,
                    None if self.ram.residency.is_complete() => {}
                    None => cold.push(key),
                }
            }
            for (&key, stored) in cold.iter().zip(disk.heads(&cold)?) {
                let Some(stored) = stored else { continue };
                let head = Slot::without_members(stored.version, &[])?;
                retirements.add_if_dead(key, &head, stored.previous_hash, self.dead_by)?;
            }
            examined += step.len();
            if retirements.batch.bytes() > self.budget.staged_chunk() {
                break;
            }
        }
        Ok((retirements, examined))
    }

    /// Writes the batch, and then removes its keys from RAM. A reader that misses a key in RAM must
    /// find it on disk.
    fn commit(&mut self, flushed: &FlushState, retirements: Retirements<'_>) -> Result<()> {
        let Retirements { batch, keys, .. } = retirements;
        keys.iter().for_each(|retired| self.ram.note_retirements_through(retired.end_of_life));
        self.ram.while_retiring(|| batch.commit_under(flushed.through.next()))?;

        let (ram, mut paused) = (self.ram.pin(), self.applier.pause());
        for RetiredKey { key, last, end_of_life, has_expired } in keys {
            let key = key.as_key();
            match ram.resident(key) {
                // The key was written meanwhile. It continues as if it had left RAM and come back.
                Some(resident) if resident.head().timestamp > last => {
                    ram.drop_before(key, last.next());
                    continue;
                }
                Some(resident) => {
                    if let Expiry::InRam(index) = paused.expiry() {
                        index.retire(key.db, resident.id, end_of_life);
                    }
                    ram.remove(resident);
                }
                None => {}
            }
            if has_expired && key.db != Db::SYSTEM {
                (self.expired)(key);
            }
        }
        drop(paused);
        ram.reclaim();
        Ok(())
    }
}

impl Retirements<'_> {
    fn add_if_dead(
        &mut self,
        key: Key<'_>,
        head: &Slot,
        previous_hash: Hash,
        time: Timestamp,
    ) -> Result<()> {
        let version = head.version()?;
        let tombstone = self.flushes.tombstone(key.db, &version, self.written_through);
        if tombstone.is_none() && version.is_alive_at(time) {
            return Ok(());
        }
        self.batch.retire(key, previous_hash, &version, tombstone.as_ref())?;
        self.batch.counters.add_head_garbage(key_bytes(key) + head.record().len());
        let members = MemberWriter { disk: self.disk, key, stored_through: head.timestamp };
        let flushed_at = tombstone.as_ref().map_or(Timestamp::NEVER, |it| it.timestamp);
        members.put_generation(&mut self.batch, &[head], Some(flushed_at))?;
        let last = tombstone.as_ref().unwrap_or(&version);
        self.keys.push(RetiredKey {
            key: key.into(),
            last: last.timestamp,
            end_of_life: last.end_of_life(),
            has_expired: !last.is_tombstone(),
        });
        Ok(())
    }
}
