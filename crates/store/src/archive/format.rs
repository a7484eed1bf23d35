//! The file format of an archive segment.
//!
//! ```text
//! segment:  "ASOFKVSG" | format: varint | (length: varint | block)*
//! block:    length before LZ4: u32 | LZ4 of entries | BLAKE3 of the block's location and all that
//! entry:    chain | until: varint | version block: bytes
//! ```
//!
//! Two entries of one archive block never hold consecutive versions of the same chain.

use crate::disk::{BlockLocation, VersionBlock};
use crate::model::encoding::{Decoder, put_bytes, put_varint};
use crate::model::{ChainId, Error, Hash, Result, Segment, SegmentId, Timestamp, damaged_segment};

const MAGIC: &[u8; 8] = b"ASOFKVSG";
const FORMAT: u64 = 1;
/// One byte of LZ4 adds at most this much to the length of a match.
const MAX_LZ4_EXPANSION: usize = 255;

/// The size of an archive block before compression, unless a single version is larger. A point read
/// fetches one block.
pub const BLOCK_BYTES: usize = 64 << 10;

/// A version block in a segment, with its chain and the time at which it ends.
#[derive(Clone, Copy)]
pub struct SegmentEntry<'a> {
    pub chain: ChainId<'a>,
    pub until: Timestamp,
    pub version_block: &'a [u8],
}

pub struct SegmentBuilder {
    id: SegmentId,
    bytes: Vec<u8>,
    block: Vec<u8>,
}

impl SegmentBuilder {
    pub fn new(id: SegmentId) -> Self {
        let mut bytes = MAGIC.to_vec();
        put_varint(&mut bytes, FORMAT);
        Self { id, bytes, block: Vec::new() }
    }

    pub fn room_in_block(&self) -> usize {
        BLOCK_BYTES.saturating_sub(self.block.len())
    }

    pub fn add(&mut self, SegmentEntry { chain, until, version_block }: SegmentEntry<'_>) {
        chain.encode(&mut self.block);
        put_varint(&mut self.block, until.0);
        put_bytes(&mut self.block, version_block);
    }

    pub fn end_block(&mut self) {
        if !self.block.is_empty() {
            let compressed = lz4_flex::compress_prepend_size(&std::mem::take(&mut self.block));
            put_varint(&mut self.bytes, (compressed.len() + blake3::OUT_LEN) as u64);
            let checksum = block_checksum(self.id, self.bytes.len() as u64, &compressed);
            self.bytes.extend(compressed.iter().chain(checksum.as_bytes()));
        }
    }

    pub fn finish(mut self, through: Timestamp) -> (Segment, Vec<u8>) {
        self.end_block();
        let hash = Hash(blake3::hash(&self.bytes).into());
        (Segment { id: self.id, bytes: self.bytes.len() as u64, through, hash }, self.bytes)
    }
}

/// The checksum covers the block's location, so an intact block from another place is refused too.
fn block_checksum(id: SegmentId, offset: u64, compressed: &[u8]) -> blake3::Hash {
    let location = [id.term, id.serial, offset].map(u64::to_be_bytes);
    blake3::Hasher::new().update(location.as_flattened()).update(compressed).finalize()
}

/// Verifies a whole segment, and splits it into its blocks, which are still compressed.
pub fn segment_blocks<'a>(
    segment: &Segment,
    bytes: &'a [u8],
) -> Result<Vec<(BlockLocation, &'a [u8])>> {
    segment.check(bytes)?;
    let mut fields = Decoder(bytes.strip_prefix(MAGIC).ok_or_else(|| damaged_segment(segment.id))?);
    Error::check_format("it", fields.varint()?, FORMAT)
        .map_err(|newer| Error::Segment(segment.id, format!("cannot be read: {newer}")))?;
    let mut blocks = Vec::new();
    while !fields.is_empty() {
        let stored = fields.bytes()?;
        let offset = (bytes.len() - fields.0.len() - stored.len()) as u64;
        blocks.push((
            BlockLocation { segment: segment.id, offset, len: stored.len() as u64 },
            stored,
        ));
    }
    Ok(blocks)
}

/// Verifies and decompresses one block.
pub fn decode_block(location: BlockLocation, stored: &[u8]) -> Result<Vec<u8>> {
    let intact = stored.split_last_chunk().filter(|(compressed, checksum)| {
        block_checksum(location.segment, location.offset, compressed) == **checksum
    });
    intact.and_then(|(block, _)| decompress(block)).ok_or_else(|| damaged_segment(location.segment))
}

/// Checks the stated length first, because that much memory is allocated.
fn decompress(block: &[u8]) -> Option<Vec<u8>> {
    let (len, compressed) = lz4_flex::block::uncompressed_size(block).ok()?;
    if len > MAX_LZ4_EXPANSION * compressed.len() {
        return None;
    }
    lz4_flex::decompress(compressed, len).ok().filter(|bytes| bytes.len() == len)
}

pub fn block_entries(block: &[u8]) -> impl Iterator<Item = Result<SegmentEntry<'_>>> {
    let mut fields = Decoder(block);
    std::iter::from_fn(move || {
        (!fields.is_empty()).then(|| {
            let chain = ChainId::decode(&mut fields)?;
            Ok(SegmentEntry {
                chain,
                until: Timestamp(fields.varint()?),
                version_block: fields.bytes()?,
            })
        })
    })
}

/// Finds the version block that an archive pointer stands for, within a decompressed archive block.
pub fn find_version_block<'a>(
    block: &'a [u8],
    chain: ChainId<'_>,
    starts_at: Timestamp,
) -> Result<VersionBlock<'a>> {
    for entry in block_entries(block) {
        let entry = entry?;
        if entry.chain == chain && entry.until > starts_at {
            return VersionBlock::decode(entry.version_block);
        }
    }
    Err(Error::Damaged("an archive pointer names a block that lacks its key"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(compressed: &[u8]) -> Result<Vec<u8>> {
        let location = BlockLocation { segment: SegmentId::default(), offset: 0, len: 0 };
        let checksum = block_checksum(location.segment, location.offset, compressed);
        decode_block(location, &[compressed, checksum.as_bytes()].concat())
    }

    #[test]
    fn a_block_that_states_a_wrong_length_is_damaged() {
        let mut compressed = lz4_flex::compress_prepend_size(b"entries");
        assert_eq!(decode(&compressed).unwrap(), b"entries");
        for len in [6, 8, u32::MAX] {
            compressed[..4].copy_from_slice(&len.to_le_bytes());
            assert!(matches!(decode(&compressed), Err(Error::Segment(..))), "{len}");
        }
    }

    #[test]
    fn the_most_compressible_block_is_read() {
        let zeroes = vec![0; 16 << 20];
        assert!(decode(&lz4_flex::compress_prepend_size(&zeroes)).unwrap() == zeroes);
    }
}
