//! Makes a segment of the oldest runs on disk.

use std::time::Duration;

use super::format::{SegmentBuilder, SegmentEntry};
use crate::disk::{Extent, IndexKind, IndexPosition, VersionBlock};
use crate::model::{ChainId, Hash, IndexBlocks, OwnedKey, Result, Segment, SegmentId, Timestamp};
use crate::store::Store;

/// The runs for one segment, each by its chain and its end.
pub struct ArchiveCandidates {
    version_blocks: Vec<(OwnedChainId, Timestamp)>,
    through: Timestamp,
}

/// A key, and a member's id or nothing.
type OwnedChainId = (OwnedKey, Box<[u8]>);

fn borrowed((key, member): &OwnedChainId) -> ChainId<'_> {
    ChainId { key: key.as_key(), member }
}

pub struct PackedSegment {
    pub segment: Segment,
    pub bytes: Vec<u8>,
}

/// Consecutive runs of one chain, joined so that one stub stands for them all.
struct Joined {
    chain: OwnedChainId,
    until: Timestamp,
    last_hash: Hash,
    version_block: Vec<u8>,
}

impl Store {
    /// The runs that ended at least `age` ago, if they fill a segment or have waited long enough
    /// for more. None are due until every segment that was applied has been adopted.
    pub fn due_for_archive(&self, age: Duration) -> Result<Option<ArchiveCandidates>> {
        let written_through = self.written.lock().through;
        if self.writer.lock().last_segment_added > written_through
            || self.next_to_adopt()?.is_some()
        {
            return Ok(None);
        }
        let pin = self.pin();
        let aged = self.time().minus(age);
        let mut version_blocks = Vec::new();
        let mut bytes = 0;
        let mut oldest = None;
        let mut through = Timestamp::ZERO;
        for block in
            self.disk.index_blocks(IndexKind::VersionBlocks, IndexPosition::default(), aged)?
        {
            let (position, block) = block?;
            for entry in IndexBlocks::decode(&block)? {
                if entry.time > pin.watermarks().of(entry.chain.key.name) {
                    let [_, _, block_bytes] = entry.details()?;
                    version_blocks
                        .push(((entry.chain.key.into(), entry.chain.member.into()), entry.time));
                    bytes += block_bytes as usize;
                    oldest = oldest.or(Some(position.time));
                    through = position.time;
                }
                if bytes >= self.budget.segment() {
                    return Ok(Some(ArchiveCandidates { version_blocks, through }));
                }
            }
        }
        // Half of the tenth that a partial segment may wait, which leaves time to upload it.
        let has_waited = oldest.is_some_and(|oldest| aged.since(oldest) >= age / 20);
        Ok(has_waited.then_some(ArchiveCandidates { version_blocks, through }))
    }

    /// `None` if the runs have all been archived or collected since their notes were made.
    pub fn pack(
        &self,
        id: SegmentId,
        ArchiveCandidates { mut version_blocks, through }: ArchiveCandidates,
    ) -> Result<Option<PackedSegment>> {
        version_blocks.sort_unstable();
        let mut builder = SegmentBuilder::new(id);
        let mut joined = None::<Joined>;
        let pin = self.pin();
        for (owned, until) in version_blocks {
            let chain = borrowed(&owned);
            let Some(extent) = self.disk.extent(chain, until)? else { continue };
            let Extent::Block(version_block) = Extent::decode(&extent)? else { continue };
            // Another store may have a stub, into an earlier segment, for what is no longer visible.
            let Some(version_block) =
                version_block.ending_after(pin.watermarks().of(chain.key.name), until)
            else {
                continue;
            };
            let extent = VersionBlock::encode(version_block.previous_hash, &version_block.versions);
            let waiting_bytes = joined.as_ref().map_or(0, |joined| joined.version_block.len());
            let fits = waiting_bytes + extent.len() <= builder.room_in_block();
            let last_hash = version_block.last_hash();

            if let Some(joined) = joined.as_mut().filter(|joined| joined.chain == owned)
                && fits
                && joined.is_continued_by(&version_block)
            {
                version_block.versions.iter().for_each(|(new, hash)| {
                    VersionBlock::push(&mut joined.version_block, new, *hash)
                });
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
            joined = Some(Joined { chain: owned, until, last_hash, version_block: extent });
        }

        let Some(last) = joined else {
            return self.drop_stale_index_entries(through).map(|()| None);
        };
        last.add_to(&mut builder);
        let (segment, bytes) = builder.finish(through);
        Ok(Some(PackedSegment { segment, bytes }))
    }
}

impl Joined {
    fn is_continued_by(&self, next: &VersionBlock<'_>) -> bool {
        match borrowed(&self.chain).is_key_chain() {
            true => self.last_hash == next.previous_hash,
            false => self.until == next.first().timestamp,
        }
    }

    fn add_to(&self, builder: &mut SegmentBuilder) {
        builder.add(SegmentEntry {
            chain: borrowed(&self.chain),
            until: self.until,
            version_block: &self.version_block,
        });
    }
}
