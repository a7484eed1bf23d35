//! Extents: the records of the table of history. Each covers consecutive versions of one chain, as
//! either a version block or an archive pointer.
//!
//! An extent's RocksDB key ends with the time at which its last version [stops being
//! valid](Version::valid_until), and not with its start. That has three benefits:
//!
//! - One seek finds the extent for any instant.
//! - Removing an extent's oldest versions does not change its key.
//! - No order of deletion can uncover a version that a tombstone had hidden.

use crate::model::encoding::{Decoder, put_bytes, put_varints};
use crate::model::{
    ChainId, Error, Hash, Key, Result, SegmentId, Timestamp, Version, VersionNumber,
};

const CHAIN_OF_KEY: u8 = 0;
const CHAIN_OF_MEMBER: u8 = 1;

const VERSION_BLOCK: u8 = 0;
const ARCHIVE_POINTER: u8 = 1;

/// One record of [`Table::Versions`](super::Table::Versions).
pub enum Extent<'a> {
    Block(VersionBlock<'a>),
    Pointer(ArchivePointer),
}

impl<'a> Extent<'a> {
    /// Returns the RocksDB key of the chain's extent that ends at `until`.
    pub fn key(chain: ChainId<'_>, until: Timestamp) -> Vec<u8> {
        let mut out = Vec::with_capacity(chain.key.name.len() + chain.member.len() + 16);
        Self::put_key(&mut out, chain, until);
        out
    }

    pub fn put_key(out: &mut Vec<u8>, chain: ChainId<'_>, until: Timestamp) {
        put_chain_prefix(out, chain);
        out.extend(until.0.to_be_bytes());
    }

    pub fn chain_prefix(chain: ChainId<'_>) -> Vec<u8> {
        let mut out = Vec::new();
        put_chain_prefix(&mut out, chain);
        out
    }

    pub fn members_prefix(key: Key<'_>) -> Vec<u8> {
        Self::prefix(key, CHAIN_OF_MEMBER)
    }

    /// Returns the range of the RocksDB keys of this key's extents, including those of its members.
    pub fn all_of(key: Key<'_>) -> std::ops::Range<Vec<u8>> {
        Self::prefix(key, CHAIN_OF_KEY)..Self::beyond(key)
    }

    /// Returns a RocksDB key that sorts after all of this key's extents, and before the next key's.
    pub fn beyond(key: Key<'_>) -> Vec<u8> {
        Self::prefix(key, u8::MAX)
    }

    fn prefix(key: Key<'_>, chain: u8) -> Vec<u8> {
        let mut out = Vec::new();
        put_prefix(&mut out, key, chain);
        out
    }

    /// Encodes a key with the zero bytes of its name escaped. Chains then sort in the order of
    /// their names, and no chain's prefix is a prefix of another's.
    pub fn escaped(key: Key<'_>) -> Vec<u8> {
        let mut out = Vec::new();
        put_escaped(&mut out, key);
        out
    }

    /// Extracts the key's name from an extent's RocksDB key.
    pub fn name_in(extent_key: &[u8]) -> Result<Vec<u8>> {
        let mut escaped = Decoder(extent_key);
        let mut name = Vec::new();
        escaped.byte()?;
        loop {
            match escaped.byte()? {
                0 => match escaped.array()? {
                    [0xff] => name.push(0),
                    [1] if escaped.byte()? <= CHAIN_OF_MEMBER => return Ok(name),
                    _ => return Err(Error::Damaged("a history record has a malformed key name")),
                },
                byte => name.push(byte),
            }
        }
    }

    /// Extracts the end time from an extent's RocksDB key.
    pub fn end_in(extent_key: &[u8]) -> Result<Timestamp> {
        let until =
            extent_key.last_chunk().ok_or(Error::Damaged("a history record has no end time"))?;
        Ok(Timestamp(u64::from_be_bytes(*until)))
    }

    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        match bytes {
            [ARCHIVE_POINTER, pointer @ ..] => ArchivePointer::decode(pointer).map(Self::Pointer),
            version_block => VersionBlock::decode(version_block).map(Self::Block),
        }
    }

    pub fn starts_at(&self) -> Timestamp {
        match self {
            Self::Block(version_block) => version_block.first().timestamp,
            Self::Pointer(pointer) => pointer.starts_at,
        }
    }
}

fn put_chain_prefix(out: &mut Vec<u8>, chain: ChainId<'_>) {
    put_prefix(out, chain.key, if chain.is_key_chain() { CHAIN_OF_KEY } else { CHAIN_OF_MEMBER });
    out.extend_from_slice(chain.member);
}

fn put_prefix(out: &mut Vec<u8>, key: Key<'_>, chain: u8) {
    put_escaped(out, key);
    out.extend([0, 1, chain]);
}

fn put_escaped(out: &mut Vec<u8>, key: Key<'_>) {
    out.push(key.db.number());
    for part in key.name.split_inclusive(|&byte| byte == 0) {
        out.extend_from_slice(part);
        if part.ends_with(&[0]) {
            out.push(0xff);
        }
    }
}

/// Consecutive versions of one chain, with their hashes.
pub struct VersionBlock<'a> {
    /// The hash of the version before the first, so that the block can be verified on its own.
    pub previous_hash: Hash,
    /// The versions, oldest first. There is always at least one.
    pub versions: Vec<(Version<'a>, Hash)>,
}

impl<'a> VersionBlock<'a> {
    /// Clears `out`, and starts encoding a block in it.
    pub fn start(out: &mut Vec<u8>, previous_hash: Hash) {
        out.clear();
        out.push(VERSION_BLOCK);
        out.extend_from_slice(&previous_hash.0);
    }

    pub fn push(out: &mut Vec<u8>, version: &Version<'_>, hash: Hash) {
        out.extend_from_slice(&version.timestamp.0.to_be_bytes());
        out.extend_from_slice(&hash.0);
        put_bytes(out, version.record());
    }

    pub fn encode(previous_hash: Hash, versions: &[(Version<'_>, Hash)]) -> Vec<u8> {
        let mut out = Vec::new();
        Self::start(&mut out, previous_hash);
        versions.iter().for_each(|(version, hash)| Self::push(&mut out, version, *hash));
        out
    }

    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let mut fields = Decoder(bytes);
        if fields.byte()? != VERSION_BLOCK {
            return Err(Error::Damaged("a history record has an unknown type"));
        }
        let previous_hash = Hash(fields.array()?);
        let mut versions = Vec::new();
        while versions.is_empty() || !fields.is_empty() {
            let timestamp = Timestamp(u64::from_be_bytes(fields.array()?));
            let hash = Hash(fields.array()?);
            versions.push((Version::decode(timestamp, fields.bytes()?)?, hash));
        }
        Ok(Self { previous_hash, versions })
    }

    /// Removes the versions that end by `time`, and returns `None` if none is left. `until` is the
    /// end of the block.
    pub fn ending_after(mut self, time: Timestamp, until: Timestamp) -> Option<Self> {
        let ended = self
            .versions
            .iter()
            .zip(self.successor_times(until))
            .position(|((version, _), next)| version.valid_until(next) > time)?;
        if let Some((_, hash)) = self.versions.drain(..ended).next_back() {
            self.previous_hash = hash;
        }
        Some(self)
    }

    /// Encodes what an erasure at `time` leaves of the block, unless it leaves it as it is. The hashes
    /// stay.
    pub fn erased_at(&self, time: Timestamp) -> Option<Vec<u8>> {
        let (mut out, mut has_changed) = (Vec::new(), false);
        Self::start(&mut out, self.previous_hash);
        for (version, hash) in &self.versions {
            let blank = version.erased_at(time);
            has_changed |= blank.is_some();
            Self::push(&mut out, blank.as_ref().unwrap_or(version), *hash);
        }
        has_changed.then_some(out)
    }

    /// Returns, for each version, the timestamp of the next one, and `until` for the last.
    pub fn successor_times(&self, until: Timestamp) -> impl Iterator<Item = Timestamp> {
        self.versions.iter().skip(1).map(|(next, _)| next.timestamp).chain([until])
    }

    pub fn first(&self) -> &Version<'a> {
        &self.versions[0].0
    }

    pub fn last_hash(&self) -> Hash {
        self.versions[self.versions.len() - 1].1
    }
}

/// Stands for a version block that has moved to the archive.
pub struct ArchivePointer {
    pub starts_at: Timestamp,
    pub first_number: VersionNumber,
    pub block: BlockLocation,
}

/// Where an archive block is: its segment, and its byte range in that file.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct BlockLocation {
    pub segment: SegmentId,
    pub offset: u64,
    pub len: u64,
}

impl ArchivePointer {
    pub fn encode(&self) -> Vec<u8> {
        let BlockLocation { segment: SegmentId { term, serial }, offset, len } = self.block;
        let mut out = vec![ARCHIVE_POINTER];
        put_varints(&mut out, [self.starts_at.0, self.first_number.0, term, serial, offset, len]);
        out
    }

    fn decode(bytes: &[u8]) -> Result<Self> {
        let [starts_at, number, term, serial, offset, len] = Decoder(bytes).varints()?;
        if offset.checked_add(len).is_none() {
            return Err(Error::Damaged("an archive pointer has an impossible byte range"));
        }
        let block = BlockLocation { segment: SegmentId { term, serial }, offset, len };
        Ok(Self { starts_at: Timestamp(starts_at), first_number: VersionNumber(number), block })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pointer_whose_byte_range_overflows_is_damaged() {
        let encoded = |len| {
            let block = BlockLocation { segment: SegmentId::default(), offset: 10, len };
            let first_number = VersionNumber::FIRST;
            ArchivePointer { starts_at: Timestamp(1), first_number, block }.encode()
        };
        assert!(matches!(Extent::decode(&encoded(u64::MAX - 10)), Ok(Extent::Pointer(_))));
        assert!(matches!(Extent::decode(&encoded(u64::MAX - 9)), Err(Error::Damaged(_))));
    }
}
