//! Hashes the new versions of keys and adds them to a RocksDB batch.
//!
//! RocksDB's cost is mostly per put, so a key usually gets two, however many new versions it has:
//! one version block with the superseded versions, and the head.

use super::members::put_members;
use crate::disk::{Batch, Disk, Table};
use crate::memory::{PREFETCH_KEYS, PinnedRam, ResidentKey, Slot, count_through, prefetch_bytes};
use crate::model::{Hash, Key, OwnedKey, Result, ScanPosition, Timestamp, Version, VersionNumber};

/// How much of a record is prefetched. The processor fetches the rest of a longer one by itself.
const PREFETCH_BYTES: usize = 384;

/// Writes the versions that are later than `after`, up to and including `through`.
pub(super) struct KeyWriter<'a> {
    pub disk: &'a Disk,
    pub after: Timestamp,
    pub through: Timestamp,
}

/// A key's newest version in a write-behind batch.
pub(super) struct NewHead<'a> {
    key: Key<'a>,
    pub owned: &'a OwnedKey,
    pub resident: &'a ResidentKey,
    timestamp: Timestamp,
    record: &'a [u8],
    pub previous_hash: Hash,
    hash: Hash,
    /// Whether the disk had no head for the key.
    pub is_new: bool,
    /// Whether the batch supersedes any version of the key.
    pub supersedes: bool,
}

impl KeyWriter<'_> {
    /// Puts the versions of the leading `keys`, which are sorted, until the batch passes `limit`
    /// bytes. Returns one head for each key that it put.
    pub fn put_keys<'k>(
        &self,
        batch: &mut Batch<'_>,
        ram: &'k PinnedRam<'_>,
        keys: &[Key<'k>],
        limit: usize,
    ) -> Result<Vec<NewHead<'k>>> {
        // RocksDB inserts sorted keys much faster. Superseded versions are stored in the order of
        // names and heads in scan order, so each table gets its own loop.
        let mut heads = Vec::with_capacity(keys.len().min(limit / size_of::<NewHead<'_>>()));
        let mut head_bytes = 0;
        let residents = keys
            .chunks(PREFETCH_KEYS)
            .flat_map(|keys| ram.prefetch(keys.iter().copied(), PREFETCH_BYTES));
        for (found, &key) in residents.zip(keys) {
            let Some((owned, resident)) = found else {
                unreachable!("a key is retired only once its versions are written");
            };
            let head = self.put_superseded(batch, key, owned, resident, ram.slots(resident))?;
            head_bytes += size_of::<NewHead<'_>>() + key.name.len() + head.record.len();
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
            for &(position, head) in step {
                let version = Version::decode(head.timestamp, head.record)?;
                batch.put_head(position, head.key, head.previous_hash, &version, head.hash);
            }
        }
        Ok(heads)
    }

    /// Puts a key's superseded versions and its members. Returns the new head, which the caller
    /// still has to put.
    fn put_superseded<'k>(
        &self,
        batch: &mut Batch<'_>,
        key: Key<'k>,
        owned: &'k OwnedKey,
        resident: &'k ResidentKey,
        slots: &'k [Slot],
    ) -> Result<NewHead<'k>> {
        let already_written = count_through(slots, self.after);
        let is_new = already_written == 0;
        // The head that the disk has now is included, because it moves to a version block.
        let slots = &slots[already_written.saturating_sub(1)..count_through(slots, self.through)];
        let Some((head, superseded)) = slots.split_last() else {
            unreachable!("a key is in the backlog because it has a new version");
        };

        if !is_new {
            // Only a head that shrinks a lot counts as garbage. RocksDB's own compactions keep up
            // with heads that are replaced by ones of a similar size.
            batch.counters.head_garbage_bytes +=
                slots[0].record.len().saturating_sub(2 * head.record.len()) as u64;
        }
        put_members(batch, key, slots, self.after)?;
        let hash_before_slots = if !is_new {
            *resident.hash_before_stored_head.lock()
        } else if slots[0].version()?.number == VersionNumber::FIRST {
            Hash::default()
        } else {
            // The key was retired and has come back, so its hash chain continues.
            self.disk.dead_key_record(key)?.map_or(Hash::default(), |dead_key| dead_key.hash)
        };
        let records = superseded.iter().map(|slot| (slot.timestamp, &*slot.record));
        let previous_hash = batch.put_versions(key, hash_before_slots, records, head.timestamp)?;
        let hash = previous_hash.followed_by(key, &head.version()?);
        if is_new {
            batch.put(Table::Names, owned.as_bytes(), b"");
        }
        Ok(NewHead {
            key,
            owned,
            resident,
            timestamp: head.timestamp,
            record: &head.record,
            previous_hash,
            hash,
            is_new,
            supersedes: !superseded.is_empty(),
        })
    }
}
