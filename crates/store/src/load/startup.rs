//! Builds the RAM tier at startup. No history is read.

use std::num::NonZero;
use std::ops::ControlFlow::Continue;

use parking_lot::Mutex;

use crate::disk::{Disk, StoreState, StoredHead};
use crate::flush::PreviousHashes;
use crate::memory::{Expiry, ExpiryIndex, Ram, Slot, UnwrittenExpiry};
use crate::model::{Db, Result, ScanPosition, Timestamp};

const MAX_THREADS: u64 = 8;
/// The threads mostly wait for the disk. They also share the cores with any compactions that were
/// pending at a crash.
const THREADS_PER_CORE: u64 = 4;
/// Fewer keys than this are not worth a thread.
const KEYS_PER_THREAD: u64 = 10_000;

/// Returns the RAM tier, along with what is kept for each of its keys.
pub(crate) fn load_at_startup(
    disk: &Disk,
    state: &StoreState,
) -> Result<(Ram, Expiry, PreviousHashes)> {
    let ram = Ram::default();
    ram.note_retirements_through(state.time);
    let Some(eviction) = &state.eviction else {
        let (expiry_index, previous_hashes) = load_all_heads(disk, state, &ram)?;
        return Ok((ram, Expiry::InRam(expiry_index.into()), previous_hashes));
    };
    ram.residency.set_complete_from(Timestamp::NEVER);
    ram.residency.set_evictable_through(state.time);
    let mut unwritten = UnwrittenExpiry::new(eviction.since, eviction.counts, state.time);
    eviction.flushes.iter().for_each(|(db, time)| unwritten.note_flush(db, time));
    Ok((ram, Expiry::OnDisk(unwritten.into()), PreviousHashes::default()))
}

fn load_all_heads(
    disk: &Disk,
    state: &StoreState,
    ram: &Ram,
) -> Result<(ExpiryIndex, PreviousHashes)> {
    let by_id = Mutex::new((ExpiryIndex::starting_at(state.time), PreviousHashes::default()));

    let cores = std::thread::available_parallelism().map_or(1, NonZero::get) as u64;
    let threads = (cores * THREADS_PER_CORE).min(MAX_THREADS);
    // Scan positions are hashes, so equal ranges of positions hold about equal numbers of keys.
    let shares = (state.resident_keys / KEYS_PER_THREAD).clamp(1, threads);
    let start_of = |share| ScanPosition(ScanPosition::END.0 * share / shares);
    let load_share = |share| {
        let mut members = disk.member_loader()?;
        Db::stored().try_for_each(|db| {
            disk.for_each_head(db, start_of(share)..start_of(share + 1), |position, key, block| {
                let StoredHead { version: head, previous_hash } = StoredHead::decode(key, block)?;
                let slot = Slot::loaded(&head, |header| members.load(position, key, header))?;
                let id = ram.pin().insert(position, key, slot);
                let (expiry_index, previous_hashes) = &mut *by_id.lock();
                expiry_index.record(Timestamp::ZERO, db, id, None, head.end_of_life());
                previous_hashes.set(id, previous_hash);
                Ok(Continue(()))
            })
        })
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            (1..shares).map(|share| scope.spawn(move || load_share(share))).collect();
        load_share(0)?;
        threads.into_iter().try_for_each(|thread| {
            thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    })?;
    Ok(by_id.into_inner())
}
