//! Hashes the new versions of keys and adds them to a RocksDB batch.
//!
//! RocksDB's cost is mostly per put, so a key usually gets two, however many new versions it has:
//! one version block with the superseded versions, and the head.

use super::chunks::OpenChunk;
use super::flusher::Flusher;
use super::members::MemberWriter;
use super::revived_keys::RevivedKeys;
use crate::disk::{Batch, Disk, Table};
use crate::memory::{Backlog, KeyId, PREFETCH_BYTES, PREFETCH_KEYS, PinnedRam, ResidentKey, Slot};
use crate::memory::{count_through, prefetch, prefetch_bytes};
use crate::model::{
    Hash, Key, PendingFlushes, Result, ScanPosition, Timestamp, Version, VersionNumber,
};

/// How many of a key's newest versions are prefetched. A batch seldom reads more.
const PREFETCH_VERSIONS: usize = 3;

/// Writes the versions of a backlog, which ends at `through`.
pub(super) struct KeyWriter<'a> {
    pub disk: &'a Disk,
    pub flusher: &'a Flusher,
    pub backlog: &'a Backlog,
    pub through: Timestamp,
    pub flushes: &'a PendingFlushes,
    pub revived: RevivedKeys,
}

/// What a batch has to write for one key.
struct UnwrittenKey<'a> {
    resident: ResidentKey<'a>,
    /// The key's new versions. The head that the disk has now comes before them if it is in RAM,
    /// because it moves to a version block.
    in_ram: &'a [Slot],
    /// The versions that go with those, but are not in RAM: the old head of a key that was cold,
    /// and the tombstones of pending flushes.
    not_in_ram: Vec<Slot>,
    flush_tombstones: usize,
    /// The hash before the head that the disk has now, or `None` if it has no head.
    previous_hash: Option<Hash>,
}

impl UnwrittenKey<'_> {
    /// Fills `all` with the versions, oldest first.
    fn list_versions<'s>(&'s self, all: &mut Vec<&'s Slot>) {
        all.clear();
        all.extend(self.not_in_ram.iter().chain(self.in_ram));
        if self.flush_tombstones > 0 {
            all.sort_unstable_by_key(|slot| slot.timestamp);
        }
    }

    /// Adds the tombstones of the flushes that fall between two of the versions.
    fn add_flush_tombstones(&mut self, flushes: &PendingFlushes) -> Result<()> {
        let (mut versions, mut tombstones) = (Vec::new(), Vec::new());
        self.list_versions(&mut versions);
        for pair in versions.windows(2) {
            let (db, before_next) = (self.resident.key().db, pair[1].timestamp.previous());
            if let Some(tombstone) = flushes.tombstone(db, &pair[0].version()?, before_next) {
                tombstones.push(Slot::plain(&tombstone));
            }
        }
        self.flush_tombstones = tombstones.len();
        self.not_in_ram.append(&mut tombstones);
        Ok(())
    }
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
    /// Whether the batch supersedes any of the key's versions in RAM.
    pub supersedes: bool,
    /// The time of the last tombstone that the batch has for the key, and RAM does not.
    pub flushed_at: Option<Timestamp>,
}

impl KeyWriter<'_> {
    /// Puts the members of the keys that changed too many for one chunk.
    pub fn put_members_of_large_keys(
        &self,
        chunk: &mut OpenChunk<'_, '_>,
        ram: &PinnedRam<'_>,
    ) -> Result<()> {
        for &id in &self.backlog.large_keys {
            for key in self.gather(ram, &[id])? {
                let mut versions = Vec::new();
                key.list_versions(&mut versions);
                self.members_of(key.resident.key()).put(chunk, &versions)?;
            }
        }
        Ok(())
    }

    fn members_of<'k>(&'k self, key: Key<'k>) -> MemberWriter<'k> {
        MemberWriter { disk: self.disk, key, stored_through: self.backlog.after }
    }

    /// Finds the versions of at most [`PREFETCH_KEYS`] keys.
    fn gather<'k>(&self, ram: &'k PinnedRam<'_>, ids: &[KeyId]) -> Result<Vec<UnwrittenKey<'k>>> {
        let previous_hashes = self.flusher.previous_hashes();
        ids.iter().for_each(|&id| previous_hashes.prefetch(id));
        ram.prefetch_ids(ids, PREFETCH_VERSIONS, PREFETCH_BYTES);
        let mut keys = Vec::from_iter(ids.iter().map(|&id| {
            let resident @ ResidentKey { slots, .. } = ram.unwritten_key(id);
            let written = count_through(slots, self.backlog.after);
            let in_ram = &slots[written.saturating_sub(1)..count_through(slots, self.through)];
            let previous_hash = (written > 0).then(|| previous_hashes.get(id));
            UnwrittenKey {
                resident,
                in_ram,
                not_in_ram: Vec::new(),
                flush_tombstones: 0,
                previous_hash,
            }
        }));
        drop(previous_hashes);

        if !ram.residency().is_complete() {
            let mut unknown =
                Vec::from_iter(keys.iter_mut().filter(|it| it.previous_hash.is_none()));
            let heads =
                self.disk.heads(&Vec::from_iter(unknown.iter().map(|it| it.resident.key())))?;
            for (key, head) in unknown.iter_mut().zip(heads) {
                if let Some(head) = head {
                    key.not_in_ram.push(Slot::without_members(head.version, &[])?);
                    key.previous_hash = Some(head.previous_hash);
                }
            }
        }
        if !self.flushes.is_empty() {
            keys.iter_mut().try_for_each(|key| key.add_flush_tombstones(self.flushes))?;
        }
        Ok(keys)
    }

    /// Puts the versions of the leading `keys`, which are sorted by name, until the batch passes
    /// `limit` bytes. Returns one head for each key that it put.
    pub fn put_keys<'k>(
        &self,
        batch: &mut Batch<'_>,
        ram: &'k PinnedRam<'_>,
        keys: &[KeyId],
        limit: usize,
    ) -> Result<Vec<NewHead<'k>>> {
        // RocksDB inserts sorted keys much faster. Superseded versions are stored in the order of
        // names and heads in scan order, so each table gets its own loop.
        let mut heads = Vec::with_capacity(keys.len().min(limit / size_of::<NewHead<'_>>()));
        let mut head_bytes = 0;
        'keys: for step in keys.chunks(PREFETCH_KEYS) {
            let (step, mut versions) = (self.gather(ram, step)?, Vec::new());
            for key in &step {
                key.list_versions(&mut versions);
                let head = self.put_superseded(batch, key, &versions)?;
                head_bytes += size_of::<NewHead<'_>>() + head.key.name.len() + head.record.len();
                heads.push(head);
                if batch.bytes() + head_bytes >= limit {
                    break 'keys;
                }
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
        unwritten: &UnwrittenKey<'k>,
        versions: &[&Slot],
    ) -> Result<NewHead<'k>> {
        let &UnwrittenKey { resident, in_ram, previous_hash, .. } = unwritten;
        let (id, key, is_new) = (resident.id, resident.key(), previous_hash.is_none());
        let (Some(head), [superseded @ .., _]) = (in_ram.last(), versions) else {
            unreachable!("a key is in the backlog because it has a new version");
        };

        if !is_new {
            // Only a head that shrinks a lot counts as garbage. RocksDB's own compactions keep up
            // with heads that are replaced by ones of a similar size.
            batch.counters.head_garbage_bytes +=
                versions[0].record().len().saturating_sub(2 * head.record().len()) as u64;
        }
        if !self.backlog.large_keys.contains(&id) {
            self.members_of(key).put(batch, versions)?;
        }
        let hash_before_slots = match previous_hash {
            Some(hash) => hash,
            None if versions[0].version()?.number == VersionNumber::FIRST => Hash::default(),
            // The key was retired and has come back, so its hash chain continues.
            None => self.revived.last_hash(self.disk, resident)?,
        };
        let records = superseded.iter().map(|slot| (slot.timestamp, slot.record()));
        let previous_hash = batch.put_versions(key, hash_before_slots, records, head.timestamp)?;
        let hash = previous_hash.followed_by(key, &head.version()?);
        if is_new {
            batch.put(Table::Names, resident.key_bytes(), b"");
        }
        batch.counters.add_flush_tombstones(unwritten.flush_tombstones);
        let last_extra = unwritten.not_in_ram.last();
        Ok(NewHead {
            id,
            key,
            position: resident.position(),
            timestamp: head.timestamp,
            record: head.record(),
            previous_hash,
            hash,
            supersedes: in_ram.len() > 1,
            flushed_at: last_extra
                .filter(|_| unwritten.flush_tombstones > 0)
                .map(|it| it.timestamp),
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
