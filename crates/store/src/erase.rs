//! Carries out [erasures](crate::Erasure) in this store's RAM and files.
//!
//! Each erased version is overwritten with a blank that keeps its place, its times and its hash. So
//! nothing that refers to it has to change, and archiving and garbage collection go on as before.

use parking_lot::{Mutex, MutexGuard};

use crate::disk::{Disk, Extent, Purge, Table};
use crate::flush::{Flusher, move_ended_generation};
use crate::memory::{Ram, Visibility};
use crate::model::{Erasure, Key, Result, Timestamp};
use crate::read::View;

/// About how many bytes of history one batch examines.
const STEP_BYTES: usize = 1 << 20;
/// How many erasures are listed at once.
const LISTED: usize = 256;

/// The purge that is in progress, with the time up to which it completes the erasures.
#[derive(Default)]
pub(crate) struct ErasureProgress(Mutex<Option<(Timestamp, Purge)>>);

/// The parts of the store that erasure uses.
pub(crate) struct Eraser<'a> {
    pub ram: &'a Ram,
    pub disk: &'a Disk,
    pub flusher: &'a Flusher,
    pub visibility: &'a Visibility,
    pub progress: &'a ErasureProgress,
}

impl Eraser<'_> {
    /// Implements [`Store::erase`](crate::Store::erase). `view` takes a new view of the present.
    pub fn run<'v>(&self, through: Timestamp, view: impl Fn() -> View<'v>) -> Result<bool> {
        let mut progress = self.progress.0.lock();
        if progress.is_none() && self.disk.counters().erased_through < through {
            self.finish_ended_generations()?;
            self.overwrite_all(through, view)?;
            *progress = self.disk.begin_purge()?.map(|purge| (through, purge));
        }
        if let Some((purged_through, purge)) = &mut *progress
            && purge.advance(self.disk)?
        {
            let _disk_writes = self.flusher.lock();
            let mut batch = self.disk.batch(0)?;
            batch.counters.erased_through = *purged_through;
            batch.commit()?;
            *progress = None;
        }
        Ok(self.disk.counters().erased_through >= through)
    }

    /// Moves the members of the collections that have ended so far to the history.
    fn finish_ended_generations(&self) -> Result<()> {
        let written = self.flusher.written_through();
        while move_ended_generation(self.disk, self.flusher, self.visibility)?
            && self.flusher.lock().ended_generations_from.time <= written.next()
        {}
        Ok(())
    }

    fn overwrite_all<'v>(&self, through: Timestamp, view: impl Fn() -> View<'v>) -> Result<()> {
        let (done, mut next) = (self.disk.counters().erased_through, None::<Erasure>);
        loop {
            let (view, from) = (view(), next.as_ref().map(|it| it.key.as_key()));
            let mut page: Vec<_> =
                view.unfinished_erasures(from)?.take(LISTED + 1).collect::<Result<_>>()?;
            drop(view);
            next = page.split_off(LISTED.min(page.len())).pop();
            // A later erasure of a key has replaced the marker of any earlier one.
            for Erasure { key, timestamp, .. } in page.iter().filter(|it| it.timestamp > done) {
                self.overwrite(key.as_key(), through.next().min(*timestamp))?;
            }
            if next.is_none() {
                return Ok(());
            }
        }
    }

    /// Overwrites the versions from before `time`. The key's own come before those of its members, so
    /// no reader finds a collection without its members.
    fn overwrite(&self, key: Key<'_>, time: Timestamp) -> Result<()> {
        let mut range = Extent::all_of(key);
        while range.start < range.end {
            let disk_writes = self.flusher.lock();
            self.ram.pin().drop_before(key, time);
            let (mut batch, mut bytes) = (self.disk.batch(0)?, 0);
            let extents = self.disk.extents_in(range.clone())?;
            range.start.clone_from(&range.end);
            for found in extents {
                let (place, extent) = found?;
                if bytes >= STEP_BYTES {
                    range.start = place.into();
                    break;
                }
                bytes += place.len() + extent.len();
                if let Extent::Block(block) = Extent::decode(&extent)?
                    && let Some(blanks) = block.erased_at(time)
                {
                    batch.put(Table::Versions, &place, &blanks);
                    batch.counters.discard(extent.len() as u64);
                    batch.counters.add_history(blanks.len() as u64);
                }
            }
            batch.counters.adopted_until = batch.counters.adopted_until.max(time);
            batch.commit()?;
            MutexGuard::unlock_fair(disk_writes);
        }
        Ok(())
    }
}
