//! The time-ordered index: which key changed when, and what on disk ends when.
//!
//! It lets collection and archiving go straight to what is due. Notes are packed into blocks, so
//! that RocksDB pays for one write and not for hundreds. A block is filed under a time that is at
//! or after all its notes, and a note is due once its key's watermark has reached that time.

use std::sync::Arc;

use super::extent::ChainId;
use crate::model::encoding::{Decoder, put_bytes, put_varint, put_varints};
use crate::model::{Error, Result, Timestamp};

const INDEX_BLOCK_BYTES: usize = 16 << 10;

/// Each kind of note has its own stretch of the table. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IndexKind {
    /// One for each version, at its timestamp, and one for each expiry. Only those have a detail:
    /// how long before that the version was last the newest.
    Changes = 0,
    /// One for each run, at its end. The details are how long before that it starts, and its
    /// versions and bytes.
    VersionBlocks = 1,
    /// One for each stub, at its end. The details are its versions and bytes, and its segment.
    ArchivePointers = 2,
    /// One for each epitaph, at the end of the key's last version.
    DeadKeys = 3,
    /// One for each large generation whose members are still to be moved, at its end, for the next of
    /// them. The detail is when it began. Collection leaves these alone.
    EndedGenerations = 4,
}

impl IndexKind {
    /// In the order of collection: a key's epitaph outlasts its versions.
    pub const ALL: [Self; 4] =
        [Self::Changes, Self::ArchivePointers, Self::VersionBlocks, Self::DeadKeys];
}

/// Where a block of notes is filed, within its lane.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct IndexPosition {
    pub time: Timestamp,
    pub serial: u64,
}

impl IndexPosition {
    pub fn first_after(time: Timestamp) -> Self {
        Self { time: time.next(), serial: 0 }
    }

    pub fn next(self) -> Self {
        Self { serial: self.serial + 1, ..self }
    }

    pub fn key(self, index_kind: IndexKind) -> Vec<u8> {
        [&[index_kind as u8][..], &self.time.0.to_be_bytes(), &self.serial.to_be_bytes()].concat()
    }

    pub fn decode(key: &[u8]) -> Result<Self> {
        let mut fields =
            Decoder(key.get(1..).ok_or(Error::Damaged("an index block has an empty key"))?);
        let time = Timestamp(u64::from_be_bytes(fields.array()?));
        Ok(Self { time, serial: u64::from_be_bytes(fields.array()?) })
    }
}

#[derive(Clone, Copy)]
pub struct IndexEntry<'a> {
    pub time: Timestamp,
    pub chain: ChainId<'a>,
    details: &'a [u8],
}

impl<'a> IndexEntry<'a> {
    pub fn of(self, chain: ChainId<'a>) -> Self {
        Self { chain, ..self }
    }

    pub fn has_details(&self) -> bool {
        !self.details.is_empty()
    }

    pub fn details<const N: usize>(&self) -> Result<[u64; N]> {
        Decoder(self.details).varints()
    }
}

/// Notes on their way into one lane.
#[derive(Default)]
pub struct IndexBlocks {
    /// Each with the time of its last note. Readers share them, and so copy none under a lock.
    pub blocks: Vec<(Timestamp, Arc<Vec<u8>>)>,
    details: Vec<u8>,
}

impl IndexBlocks {
    pub fn push<const N: usize>(&mut self, time: Timestamp, chain: ChainId<'_>, details: [u64; N]) {
        if self.blocks.last().is_none_or(|(_, block)| block.len() >= INDEX_BLOCK_BYTES) {
            self.blocks.push(Default::default());
        }
        self.details.clear();
        put_varints(&mut self.details, details);
        if let Some((last, block)) = self.blocks.last_mut() {
            put_entry(
                Arc::make_mut(block),
                last,
                IndexEntry { time, chain, details: &self.details },
            );
        }
    }

    pub fn encode(entries: &[IndexEntry<'_>]) -> Vec<u8> {
        let (mut block, mut last) = (Vec::new(), Timestamp::ZERO);
        entries.iter().for_each(|&entry| put_entry(&mut block, &mut last, entry));
        block
    }

    pub fn decode(block: &[u8]) -> Result<Vec<IndexEntry<'_>>> {
        let (mut fields, mut time, mut entries) = (Decoder(block), 0u64, Vec::new());
        while !fields.is_empty() {
            let zigzag = fields.varint()?;
            time = time.wrapping_add((zigzag >> 1) ^ (zigzag & 1).wrapping_neg());
            let chain = ChainId::decode(&mut fields)?;
            entries.push(IndexEntry { time: Timestamp(time), chain, details: fields.bytes()? });
        }
        Ok(entries)
    }
}

fn put_entry(block: &mut Vec<u8>, last: &mut Timestamp, entry: IndexEntry<'_>) {
    let step = entry.time.0.wrapping_sub(last.0).cast_signed();
    put_varint(block, ((step << 1) ^ (step >> 63)).cast_unsigned());
    entry.chain.encode(block);
    put_bytes(block, entry.details);
    *last = entry.time;
}
