//! Loads every cold key in the background, if they all fit.
//!
//! That happens after a restart, and after much has been deleted. Once RAM has every head again, a
//! read of a missing key no longer has to ask the disk.

use std::ops::ControlFlow::{Break, Continue};

use parking_lot::Mutex;

use super::on_demand::Loader;
use crate::disk::StoredHead;
use crate::memory::{Expiry, Slot};
use crate::model::{Db, OwnedKey, Result, ScanPosition, Timestamp};
use crate::read::SMALL_MEMBERS;

const STEP_KEYS: usize = 256;
/// Until RAM has this many keys, their average size is not trusted.
const SAMPLE_KEYS: usize = 1000;

/// The progress of the pass over all heads. Its lock is taken before the flusher's.
#[derive(Default)]
pub(crate) struct WarmUp(Mutex<Progress>);

#[derive(Default)]
struct Progress {
    pass: Option<Pass>,
    /// How many keys were alive when an eviction last ended a pass. The estimate of their size was
    /// too low then, so the next pass waits until a quarter of them have gone.
    keys_that_did_not_fit: Option<usize>,
}

struct Pass {
    /// The number of evictions at the start. After any other, the pass has to begin again.
    evictions: u64,
    stage: Stage,
}

#[derive(Clone, Copy)]
enum Stage {
    Reading(Db, ScanPosition),
    /// Every key is resident. But one that was written while it was cold still has its earlier head
    /// only on disk, until this log time has been written behind.
    Waiting(Timestamp),
}

impl WarmUp {
    /// Takes one short step. Returns whether another can follow at once.
    pub fn step(&self, loader: &Loader<'_>) -> Result<bool> {
        let residency = &loader.ram.residency;
        if residency.is_complete() || !loader.visibility.flushes().is_empty() {
            return Ok(false);
        }
        let Progress { pass, keys_that_did_not_fit } = &mut *self.0.lock();
        // With the flusher's lock, the disk does not change.
        let flushed = loader.flusher.lock();
        let (evictions, alive) = (residency.evictions(), loader.count_alive());
        if pass.take_if(|pass| pass.evictions != evictions).is_some() {
            *keys_that_did_not_fit = Some(alive);
        }
        let may_fit = loader.do_all_keys_fit(alive)
            && keys_that_did_not_fit.is_none_or(|before| alive * 4 <= before * 3);
        if pass.is_none() && !may_fit {
            return Ok(false);
        }
        let start = Stage::Reading(Db::default(), ScanPosition::default());
        let Pass { stage, .. } = pass.get_or_insert(Pass { evictions, stage: start });
        match *stage {
            Stage::Reading(db, from) if may_fit => {
                let next_db = || Db::stored().nth(db.index() + 1).map(|db| (db, ScanPosition(0)));
                *stage = match loader.load_page(db, from)?.map(|next| (db, next)).or_else(next_db) {
                    Some((db, next)) => Stage::Reading(db, next),
                    None => Stage::Waiting(loader.log_time_between_applies()),
                };
                return Ok(true);
            }
            Stage::Waiting(time) if time <= flushed.through => {
                let _paused = loader.applier.pause();
                if residency.evictions() == evictions {
                    residency.set_complete_from(loader.visibility.time().next());
                }
            }
            Stage::Reading(..) | Stage::Waiting(_) => {}
        }
        Ok(false)
    }
}

impl Loader<'_> {
    fn log_time_between_applies(&self) -> Timestamp {
        let _paused = self.applier.pause();
        self.visibility.time()
    }

    fn count_alive(&self) -> usize {
        match self.applier.pause().expiry() {
            Expiry::OnDisk(unwritten) => unwritten.counted_keys() as usize,
            Expiry::InRam(_) => 0,
        }
    }

    /// Estimates that from the keys in RAM. It leaves a margin, so that a warm-up evicts nothing.
    fn do_all_keys_fit(&self, alive: usize) -> bool {
        let (keys, bytes) = (self.ram.keys(), self.ram.head_bytes());
        let expected = (bytes / keys.max(SAMPLE_KEYS)).saturating_mul(alive);
        expected.max(bytes) < self.budget.resident_heads() / 10 * 9
    }

    /// Loads some of a database's heads, and returns the position of the next.
    fn load_page(&self, db: Db, from: ScanPosition) -> Result<Option<ScanPosition>> {
        let (ram, mut members) = (self.ram.pin(), self.disk.member_loader()?);
        let (mut fetched, mut examined, mut bytes, mut next) = (Vec::new(), 0, 0, None);
        self.disk.for_each_head(db, from..ScanPosition::END, |position, key, block| {
            if (examined >= STEP_KEYS || bytes > self.budget.eviction_step()) && position > from {
                next = Some(position);
                return Ok(Break(()));
            }
            examined += 1;
            if ram.resident(key).is_none() {
                let StoredHead { version, previous_hash } = StoredHead::decode(key, block)?;
                let head = match version.members_header() {
                    Some(it) if it.size > SMALL_MEMBERS => Slot::without_members(version, &[])?,
                    _ => Slot::loaded(&version, |header| members.load(position, key, header))?,
                };
                bytes += head.bytes_alone();
                fetched.push((position, OwnedKey::from(key), head, previous_hash));
            }
            Ok(Continue(()))
        })?;

        let _paused = self.applier.pause();
        for (position, key, head, previous_hash) in fetched {
            if ram.resident(key.as_key()).is_none() {
                let id = ram.insert(position, key.as_key(), head);
                self.flusher.previous_hashes().set(id, previous_hash);
            }
        }
        Ok(next)
    }
}
