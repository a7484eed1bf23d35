//! Hashes the new versions of keys and adds them to a RocksDB batch.
//!
//! RocksDB's cost is mostly per put, so a key usually gets two, however many new versions it has:
//! one version block with the superseded versions, and the head.

use super::chunks::OpenChunk;
use super::members::MemberWriter;
use super::previous_hashes::PreviousHashes;
use crate::disk::{Batch, Disk, Table};
use crate::memory::{
    Backlog, KeyId, PREFETCH_BYTES, PREFETCH_KEYS, PinnedRam, ResidentKey, Slot, count_through,
    prefetch, prefetch_bytes,
};
use crate::model::{Hash, Key, Result, ScanPosition, Timestamp, Version, VersionNumber};

/// How many of a key's newest versions are prefetched. A batch seldom reads more.
const PREFETCH_VERSIONS: usize = 3;

/// Writes the versions of a backlog, which ends at `through`.
pub(super) struct KeyWriter<'a> {
    pub disk: &'a Disk,
    pub backlog: &'a Backlog,
    pub through: Timestamp,
}

/// A key's newest version in a write-behind batch.
pub(super) struct NewHead<'a> {
    pub id: KeyId,
    key: Key<'a>,
    position: ScanPosition,
    timestamp: Timestamp,
    record: &'a [u8],
    pub previous_hash: Hash,
    hash: Hash,
    /// Whether the batch supersedes any version of the key.
    pub supersedes: bool,
}

impl KeyWriter<'_> {
    /// Puts the members of the keys that changed too many for one chunk.
    pub fn put_members_of_large_keys(
        &self,
        chunk: &mut OpenChunk<'_, '_>,
        ram: &PinnedRam<'_>,
    ) -> Result<()> {
        for &id in &self.backlog.large_keys {
            let resident = ram.unwritten_key(id);
            self.members_of(resident.key())
                .put(chunk, &Vec::from_iter(self.slots_to_write(resident)))?;
        }
        Ok(())
    }

    fn members_of<'k>(&'k self, key: Key<'k>) -> MemberWriter<'k> {
        MemberWriter { disk: self.disk, key, stored_through: self.backlog.after }
    }

    /// Returns the key's new versions. The head that the disk has now comes before them, because it
    /// moves to a version block.
    fn slots_to_write<'k>(&self, ResidentKey { slots, .. }: ResidentKey<'k>) -> &'k [Slot] {
        let already_written = count_through(slots, self.backlog.after);
        &slots[already_written.saturating_sub(1)..count_through(slots, self.through)]
    }

    /// Puts the versions of the leading `keys`, which are sorted by name, until the batch passes
    /// `limit` bytes. Returns one head for each key that it put.
    pub fn put_keys<'k>(
        &self,
        batch: &mut Batch<'_>,
        ram: &'k PinnedRam<'_>,
        previous_hashes: &PreviousHashes,
        keys: &[KeyId],
        limit: usize,
    ) -> Result<Vec<NewHead<'k>>> {
        // RocksDB inserts sorted keys much faster. Superseded versions are stored in the order of
        // names and heads in scan order, so each table gets its own loop.
        let mut heads = Vec::with_capacity(keys.len().min(limit / size_of::<NewHead<'_>>()));
        let mut head_bytes = 0;
        let prefetch_step = |ids: &&[KeyId]| {
            ids.iter().for_each(|&id| previous_hashes.prefetch(id));
            ram.prefetch_ids(ids, PREFETCH_VERSIONS, PREFETCH_BYTES);
        };
        for &id in keys.chunks(PREFETCH_KEYS).inspect(prefetch_step).flatten() {
            let head = self.put_superseded(batch, ram.unwritten_key(id), previous_hashes)?;
            head_bytes += size_of::<NewHead<'_>>() + head.key.name.len() + head.record.len();
            heads.push(head);
            if batch.bytes() + head_bytes >= limit {
                break;
            }
        }

        let mut scan_order: Vec<_> = heads.iter().map(|head| (head.position, head)).collect();
        scan_order.sort_unstable_by_key(|&(position, _)| position);
        for step in scan_order.chunks(PREFETCH_KEYS) {
            step.iter().for_each(|&(_, head)| prefetch(head));
            for (_, head) in step {
                prefetch_bytes(head.key.name, 1);
                prefetch_bytes(head.record, PREFETCH_BYTES);
            }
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
        resident: ResidentKey<'k>,
        previous_hashes: &PreviousHashes,
    ) -> Result<NewHead<'k>> {
        let (id, key, slots) = (resident.id, resident.key(), self.slots_to_write(resident));
        let is_new = slots[0].timestamp > self.backlog.after;
        let Some((head, superseded)) = slots.split_last() else {
            unreachable!("a key is in the backlog because it has a new version");
        };

        if !is_new {
            // Only a head that shrinks a lot counts as garbage. RocksDB's own compactions keep up
            // with heads that are replaced by ones of a similar size.
            batch.counters.head_garbage_bytes +=
                slots[0].record().len().saturating_sub(2 * head.record().len()) as u64;
        }
        if !self.backlog.large_keys.contains(&id) {
            self.members_of(key).put(batch, &Vec::from_iter(slots))?;
        }
        let hash_before_slots = if !is_new {
            previous_hashes.get(id)
        } else if slots[0].version()?.number == VersionNumber::FIRST {
            Hash::default()
        } else {
            // The key was retired and has come back, so its hash chain continues.
            self.disk.dead_key_record(key)?.map_or(Hash::default(), |dead_key| dead_key.hash)
        };
        let records = superseded.iter().map(|slot| (slot.timestamp, slot.record()));
        let previous_hash = batch.put_versions(key, hash_before_slots, records, head.timestamp)?;
        let hash = previous_hash.followed_by(key, &head.version()?);
        if is_new {
            batch.put(Table::Names, resident.key_bytes(), b"");
        }
        Ok(NewHead {
            id,
            key,
            position: resident.position(),
            timestamp: head.timestamp,
            record: head.record(),
            previous_hash,
            hash,
            supersedes: !superseded.is_empty(),
        })
    }
}

/// Sorts the keys of a backlog by name.
pub(super) fn sort_by_name(ram: &PinnedRam<'_>, ids: &mut [KeyId]) {
    // The names are copied next to each other, so that comparing them causes few cache misses.
    let (mut names, mut copies) = (Vec::new(), Vec::with_capacity(ids.len()));
    for step in ids.chunks(PREFETCH_KEYS) {
        ram.prefetch_ids(step, 0, 0);
        for &id in step {
            let start = names.len();
            names.extend_from_slice(ram.unwritten_key(id).key_bytes());
            copies.push((start..names.len(), id));
        }
    }
    copies.sort_unstable_by_key(|(name, _)| &names[name.clone()]);
    ids.iter_mut().zip(copies).for_each(|(id, (_, sorted))| *id = sorted);
}
