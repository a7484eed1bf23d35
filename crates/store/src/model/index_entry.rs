//! The entries of the timeline, which is the store's index by time, and their encoding.
//!
//! Entries are packed into index blocks, which have the same bytes in RAM and on disk.
//!
//! ```text
//! entry:  time since the previous entry: zigzag varint | chain | details: bytes
//! ```

use std::sync::Arc;

use super::chain_id::ChainId;
use super::encoding::{Decoder, put_bytes, put_varint, put_varints};
use super::error::Result;
use super::time::Timestamp;

/// A new index block is started once the last has reached this size.
const INDEX_BLOCK_BYTES: usize = 16 << 10;

/// Records that something happened to a chain at some time.
#[derive(Clone, Copy)]
pub struct IndexEntry<'a> {
    pub time: Timestamp,
    pub chain: ChainId<'a>,
    /// Varints whose meaning depends on the [`IndexKind`](crate::disk::IndexKind).
    details: &'a [u8],
}

impl<'a> IndexEntry<'a> {
    pub fn with_chain(self, chain: ChainId<'a>) -> Self {
        Self { chain, ..self }
    }

    pub fn has_details(&self) -> bool {
        !self.details.is_empty()
    }

    pub fn details<const N: usize>(&self) -> Result<[u64; N]> {
        Decoder(self.details).varints()
    }
}

/// Index entries of one kind, packed into blocks, that are waiting to be written.
#[derive(Default)]
pub struct IndexBlocks {
    /// Each block, with the time of its last entry. Readers share the blocks, so that they need not
    /// copy any while they hold a lock.
    pub blocks: Vec<(Timestamp, Arc<Vec<u8>>)>,
    /// A scratch buffer, which saves an allocation for each entry.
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

    /// Encodes entries as a single block.
    pub fn encode(entries: &[IndexEntry<'_>]) -> Vec<u8> {
        let mut block = Vec::new();
        let mut last = Timestamp::ZERO;
        entries.iter().for_each(|&entry| put_entry(&mut block, &mut last, entry));
        block
    }

    pub fn decode(block: &[u8]) -> Result<Vec<IndexEntry<'_>>> {
        let mut fields = Decoder(block);
        let mut time = 0u64;
        let mut entries = Vec::new();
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
