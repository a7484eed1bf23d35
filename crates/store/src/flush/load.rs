//! Loads each key's head, with its members, into RAM at startup. No history is read.

use std::num::NonZero;

use parking_lot::Mutex;

use super::previous_hashes::PreviousHashes;
use crate::disk::{Disk, StoreState, VersionBlock};
use crate::memory::{Expiry, ExpiryIndex, Ram, Slot, UnwrittenExpiry};
use crate::model::{Db, Hash, Result, ScanPosition, Timestamp};

const MAX_THREADS: u64 = 8;
/// The threads mostly wait for the disk. They also share the cores with any compactions that were
/// pending at a crash.
const THREADS_PER_CORE: u64 = 4;
/// Fewer keys than this are not worth a thread.
const KEYS_PER_THREAD: u64 = 10_000;

/// Builds the RAM tier from the disk, along with what is kept for each of its keys.
pub(crate) fn load_heads(disk: &Disk, state: &StoreState) -> Result<(Ram, Expiry, PreviousHashes)> {
    let ram = Ram::default();
    ram.note_retirements_through(state.time);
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
                let block = VersionBlock::decode(block)?;
                let head = block.first();
                let slot = Slot::loaded(head, |header| members.load(position, key, header))?;
                let is_intact = block.previous_hash.followed_by(key, head) == block.last_hash();
                let id = ram.pin().insert(position, key, slot);
                let (expiry_index, previous_hashes) = &mut *by_id.lock();
                expiry_index.record(Timestamp::ZERO, db, id, None, head.end_of_life());
                previous_hashes
                    .set(id, if is_intact { block.previous_hash } else { Hash::TAINTED });
                Ok(())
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
    let (expiry_index, previous_hashes) = by_id.into_inner();
    let expiry = match &state.eviction {
        Some(it) => Expiry::OnDisk(UnwrittenExpiry::new(it.since, it.counts, state.time).into()),
        None => Expiry::InRam(expiry_index.into()),
    };
    Ok((ram, expiry, previous_hashes))
}
