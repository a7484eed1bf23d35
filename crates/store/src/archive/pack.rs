//! Selects the oldest version blocks on disk, and packs them into a segment.

use std::time::Duration;

use super::adopt::drop_stale_index_entries;
use super::format::{SegmentBuilder, SegmentEntry};
use crate::disk::{Disk, Extent, IndexKind, IndexPosition, VersionBlock};
use crate::flush::Flusher;
use crate::memory::{Pin, Visibility};
use crate::model::{ChainId, Hash, IndexBlocks, OwnedKey, Result, Segment, SegmentId, Timestamp};

/// The version blocks that are due to go into one segment.
pub struct ArchiveCandidates {
    /// The chain and the end of each version block, which together are its key on disk.
    blocks: Vec<(OwnedChainId, Timestamp)>,
    /// All the blocks had ended by this time.
    through: Timestamp,
}

/// An owned [`ChainId`]: a key, and a member's id or nothing.
type OwnedChainId = (OwnedKey, Box<[u8]>);

fn borrowed((key, member): &OwnedChainId) -> ChainId<'_> {
    ChainId { key: key.as_key(), member }
}

/// A segment that is ready to be uploaded.
pub struct PackedSegment {
    /// The segment's entry for the manifest.
    pub segment: Segment,
    /// The contents of the segment's file.
    pub bytes: Vec<u8>,
}

/// Consecutive version blocks of one chain, joined so that one archive pointer replaces them all.
struct JoinedBlock {
    chain: OwnedChainId,
    until: Timestamp,
    last_hash: Hash,
    encoded: Vec<u8>,
}

impl ArchiveCandidates {
    /// Selects the visible version blocks that ended at least `age` ago, up to about
    /// `segment_bytes`. Returns `None` if they should wait for more.
    pub(crate) fn select(
        disk: &Disk,
        visibility: &Visibility,
        age: Duration,
        segment_bytes: usize,
    ) -> Result<Option<Self>> {
        let pin = visibility.pin();
        let aged = visibility.time().minus(age);
        let mut selected = Self { blocks: Vec::new(), through: Timestamp::ZERO };
        let mut bytes = 0usize;
        let mut oldest = None;
        for found in disk.index_blocks(IndexKind::VersionBlocks, IndexPosition::default(), aged)? {
            let (position, index_block) = found?;
            for entry in IndexBlocks::decode(&index_block)? {
                let ChainId { key, member } = entry.chain;
                if entry.time > pin.watermarks().of(key.name) {
                    let [_duration, _versions, block_bytes] = entry.details()?;
                    selected.blocks.push(((key.into(), member.into()), entry.time));
                    selected.through = position.time;
                    bytes = bytes.saturating_add(block_bytes as usize);
                    oldest = oldest.or(Some(position.time));
                }
                if bytes >= segment_bytes {
                    return Ok(Some(selected));
                }
            }
        }
        // A segment that is not full may be late by a tenth of `age`. It waits for half of that,
        // which leaves time to upload it.
        let has_waited = oldest.is_some_and(|oldest| aged.since(oldest) >= age / 20);
        Ok(has_waited.then_some(selected))
    }

    /// Builds a segment of the versions that `pin` can see. Returns `None` if none is left on disk.
    pub(crate) fn pack(
        mut self,
        id: SegmentId,
        disk: &Disk,
        flusher: &Flusher,
        pin: &Pin,
    ) -> Result<Option<PackedSegment>> {
        self.blocks.sort_unstable();
        let mut builder = SegmentBuilder::new(id);
        let mut joined: Option<JoinedBlock> = None;
        for (owned, until) in self.blocks {
            let chain = borrowed(&owned);
            let Some(extent) = disk.extent(chain, until)? else { continue };
            let Extent::Block(block) = Extent::decode(&extent)? else { continue };
            // Hidden versions are left out. Another store may have archive pointers for them into
            // an earlier segment, and segments must not overlap.
            let watermark = pin.watermarks().of(chain.key.name);
            let Some(block) = block.ending_after(watermark, until) else { continue };
            let encoded = VersionBlock::encode(block.previous_hash, &block.versions);
            let waiting_bytes = joined.as_ref().map_or(0, |joined| joined.encoded.len());
            let fits = waiting_bytes + encoded.len() <= builder.room_in_block();
            let last_hash = block.last_hash();

            if let Some(joined) = joined.as_mut().filter(|joined| joined.chain == owned)
                && fits
                && joined.is_continued_by(&block)
            {
                for (version, hash) in &block.versions {
                    VersionBlock::push(&mut joined.encoded, version, *hash);
                }
                joined.until = until;
                joined.last_hash = last_hash;
                continue;
            }
            if let Some(before) = joined.take() {
                before.add_to(&mut builder);
                if !fits || (before.chain == owned && chain.is_key_chain()) {
                    builder.end_block();
                }
            }
            joined = Some(JoinedBlock { chain: owned, until, last_hash, encoded });
        }

        let Some(last) = joined else {
            drop_stale_index_entries(disk, flusher, self.through)?;
            return Ok(None);
        };
        last.add_to(&mut builder);
        let (segment, bytes) = builder.finish(self.through);
        Ok(Some(PackedSegment { segment, bytes }))
    }
}

impl JoinedBlock {
    fn is_continued_by(&self, next: &VersionBlock<'_>) -> bool {
        if borrowed(&self.chain).is_key_chain() {
            self.last_hash == next.previous_hash
        } else {
            // A member's hashes are not chained.
            self.until == next.first().timestamp
        }
    }

    fn add_to(&self, builder: &mut SegmentBuilder) {
        let chain = borrowed(&self.chain);
        builder.add(SegmentEntry { chain, until: self.until, version_block: &self.encoded });
    }
}
