//! Finds where the hash chains of keys continue that were retired and have been written again.

use ahash::HashMap;

use crate::disk::{Disk, Wait};
use crate::memory::{KeyId, PREFETCH_KEYS, Ram, ResidentKey};
use crate::model::{Db, Hash, Key, Result, VersionNumber};

/// The last hash of each such key, from its dead-key record.
///
/// Write-behind visits keys in the order of their names, but the records are in scan order. Reading
/// them all beforehand, in that order, reads each block of their table only once.
pub(super) struct RevivedKeys(HashMap<KeyId, Hash>);

impl RevivedKeys {
    /// The caller must hold the flusher's lock, so that no key is retired meanwhile.
    pub fn read(ram: &Ram, disk: &Disk) -> Result<Self> {
        let (mut new_keys, mut revived) = (Vec::new(), Vec::new());
        ram.new_keys.for_each(Key::new(Db::default(), b""), |id| new_keys.push(id));
        for step in new_keys.chunks(PREFETCH_KEYS) {
            let ram = ram.pin();
            ram.prefetch_ids(step, 1, 1);
            for resident in step.iter().map(|&id| ram.unwritten_key(id)) {
                let first = resident.slots[0].version()?;
                if first.number != VersionNumber::FIRST && first.created_at == first.timestamp {
                    revived.push((resident.key().db, resident.position(), resident.id));
                }
            }
        }
        revived.sort_unstable();

        let mut hashes = HashMap::default();
        for step in revived.chunks(PREFETCH_KEYS) {
            let (ram, ids) = (ram.pin(), Vec::from_iter(step.iter().map(|&(.., id)| id)));
            ram.prefetch_ids(&ids, 0, 0);
            let keys = Vec::from_iter(ids.iter().map(|&id| ram.unwritten_key(id).key()));
            let records = ids.into_iter().zip(disk.dead_key_records(&keys)?);
            hashes.extend(records.filter_map(|(id, record)| Some((id, record?.hash))));
        }
        Ok(Self(hashes))
    }

    /// Returns the hash that a key without a head on disk continues from.
    pub fn last_hash(&self, disk: &Disk, resident: ResidentKey<'_>) -> Result<Hash> {
        if let Some(&hash) = self.0.get(&resident.id) {
            return Ok(hash);
        }
        let record = disk.dead_key_record(resident.key(), Wait::Allowed)?;
        Ok(record.map_or(Hash::default(), |record| record.hash))
    }
}
