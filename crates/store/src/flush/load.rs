//! Loads each key's head, with its members, into RAM at startup. No history is read.

use std::num::NonZero;

use parking_lot::Mutex;

use crate::disk::{Disk, StoreState, VersionBlock};
use crate::memory::{ExpiryIndex, Ram, Slot};
use crate::model::{Db, Hash, Result, ScanPosition, Timestamp};

const MAX_THREADS: u64 = 8;
/// The threads mostly wait for the disk. They also share the cores with any compactions that were
/// pending at a crash.
const THREADS_PER_CORE: u64 = 4;
/// Fewer keys than this are not worth a thread.
const KEYS_PER_THREAD: u64 = 10_000;

/// Builds the RAM tier and the expiry index from the disk.
pub fn load_heads(disk: &Disk, state: &StoreState) -> Result<(Ram, ExpiryIndex)> {
    // The stored count is only a hint. Each head has a hash, which cannot be compressed.
    let most_keys = (disk.bytes()? + disk.unflushed_bytes()?) / size_of::<Hash>() as u64;
    let ram = Ram::with_capacity(state.resident_keys.min(most_keys) as usize);
    ram.note_retirements_through(state.time);
    let expiry_index = Mutex::new(ExpiryIndex::starting_at(state.time));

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
                expiry_index.lock().record(
                    Timestamp::ZERO,
                    &key,
                    None,
                    block.first().end_of_life(),
                );
                let slot = Slot::loaded(block.first(), |header| {
                    members.load(position, key.as_key(), header)
                })?;
                let is_intact = block.previous_hash.followed_by(key.as_key(), block.first())
                    == block.last_hash();
                let previous_hash = if is_intact { block.previous_hash } else { Hash::TAINTED };
                ram.pin().insert(position, key, slot, previous_hash);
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
    Ok((ram, expiry_index.into_inner()))
}
