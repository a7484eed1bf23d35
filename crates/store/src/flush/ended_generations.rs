//! Moves the members of large ended generations into history, in the background.
//!
//! Deleting a collection ends its generation with one version. The members of a large collection
//! stay in [`Table::Members`](crate::disk::Table::Members) at first, and an index entry says that
//! they still have to be moved.

use std::ops::ControlFlow::{Break, Continue};

use super::flusher::Flusher;
use crate::disk::{Disk, Generation, IndexKind, IndexPosition};
use crate::memory::Visibility;
use crate::model::{ChainId, IndexBlocks, Result, Timestamp};

/// About how many bytes of members one step moves.
const STEP_BYTES: usize = 256 << 10;

/// Takes one short step of moving members. Returns whether there were any to move.
pub(crate) fn move_ended_generation(
    disk: &Disk,
    flusher: &Flusher,
    visibility: &Visibility,
) -> Result<bool> {
    let mut flushed = flusher.lock();
    let from = flushed.ended_generations_from;
    let next = disk.index_blocks(IndexKind::EndedGenerations, from, Timestamp::NEVER)?.next();
    let Some((position, block)) = next.transpose()? else {
        flushed.ended_generations_from = IndexPosition { time: flushed.through, serial: 0 };
        return Ok(false);
    };
    let mut entries = IndexBlocks::decode(&block)?;
    let mut batch = disk.batch(0)?;
    let Some(entry) = entries.pop() else { return Ok(false) };
    let ChainId { key, member: next_member } = entry.chain;
    let [began] = entry.details()?;
    let end = entry.time;

    let is_visible = end > flushed.gc_safe_point(visibility).of(key.name);
    let generation = Generation { key, began: Timestamp(began) };
    let member_keys = generation.member_keys();
    let mut bytes = 0;
    let mut resume_at = None;
    // Every member's id starts with the time at which its generation began.
    let first_id = if next_member.is_empty() { &began.to_be_bytes() } else { next_member };
    disk.member_heads(generation, first_id, |id, member| {
        if bytes >= STEP_BYTES {
            resume_at = Some(id.to_vec());
            return Break(());
        }
        bytes += key.name.len() + id.len() + member.bytes();
        batch.delete_member(&member_keys.key(id), &member);
        if is_visible {
            batch.put_past_members(ChainId { key, member: id }, &[(member, end)]);
        }
        Continue(())
    })?;

    if let Some(member) = &resume_at {
        entries.push(entry.with_chain(ChainId { key, member }));
    }
    batch.trim_index_block(IndexKind::EndedGenerations, position, &block, &entries);
    batch.commit_under(flushed.through.next())?;
    flushed.ended_generations_from = position;
    Ok(true)
}
