//! Copies a segment with blanks in place of its erased versions.
//!
//! The copy has the same entries in the same blocks. A store that adopts it moves its archive
//! pointers over, after which the original can be removed.

use super::PackedSegment;
use super::format::{SegmentBuilder, SegmentEntry, block_entries, decode_block, segment_blocks};
use crate::disk::VersionBlock;
use crate::model::{Key, Result, Segment, SegmentId, Timestamp};

/// Returns `None` if the segment has nothing to erase. `erased_at` gives a key's last erasure.
pub(crate) fn without_erased(
    (segment, bytes): (&Segment, &[u8]),
    id: SegmentId,
    erased_at: impl Fn(Key<'_>) -> Result<Option<Timestamp>>,
) -> Result<Option<PackedSegment>> {
    let (mut builder, mut has_changed) = (SegmentBuilder::new(id), false);
    for (location, stored) in segment_blocks(segment, bytes)? {
        let (archive_block, mut last) = (decode_block(location, stored)?, None);
        for entry in block_entries(&archive_block) {
            let entry = entry?;
            let time = match last {
                Some((key, time)) if key == entry.chain.key => time,
                _ => last.insert((entry.chain.key, erased_at(entry.chain.key)?)).1,
            };
            let blanks = match time {
                Some(time) => VersionBlock::decode(entry.version_block)?.erased_at(time),
                None => None,
            };
            has_changed |= blanks.is_some();
            let version_block = blanks.as_deref().unwrap_or(entry.version_block);
            builder.add(SegmentEntry { version_block, ..entry });
        }
        builder.end_block();
    }
    let (segment, bytes) = builder.finish(segment.through);
    Ok(has_changed.then_some(PackedSegment { segment, bytes }))
}
