//! Swaps this store's copies of a segment's versions for stubs.
//!
//! Each store cuts its runs at its own moments, so an entry of a segment may cover several runs
//! here, and only part of the first and last:
//!
//! ```text
//!   entry        [ v3  v4  v5  v6 ]
//!   before   [ v2  v3 ][ v4 ][ v5  v6  v7 ]
//!   after    [ v2 ][      stub      ][ v7 ]
//! ```

use std::ops::ControlFlow::{Break, Continue};

use parking_lot::MutexGuard;

use super::segment::{self, Entry};
use crate::disk::{Batch, BlockPlace, Filing, Lane, Notes, Piece, Run, Stub, piece_bytes};
use crate::{Error, Result, Segment, SegmentId, Store, Timestamp};

impl Store {
    /// The oldest segment in the manifest that this store has not read back.
    pub fn next_to_adopt(&self) -> Result<Option<Segment>> {
        let adopted = self.disk.tally().adopted;
        let mut later = self.disk.listings(SegmentId { serial: adopted.serial + 1, ..adopted })?;
        Ok(later.next().transpose()?.map(|listing| listing.segment))
    }

    /// Drops the local copies of what `bytes`, read back from the archive, prove that it has.
    /// Returns false if some of them are still to be written behind or retired; call it again
    /// after that.
    pub fn adopt(&self, segment: &Segment, bytes: &[u8]) -> Result<bool> {
        for (place, stored) in segment::blocks(segment, bytes)? {
            let block = segment::open_block(place, stored)?;
            let written = self.written.lock();
            let (collectable, mut batch) = (self.collectable(&written), self.disk.batch(0)?);
            for entry in segment::entries(&block) {
                let entry = entry?;
                let is_visible = entry.until > collectable.of(entry.chain.key.name);
                if is_visible && !self.adopt_entry(&mut batch, place, &entry)? {
                    return Ok(false);
                }
            }
            batch.commit_under(segment.through)?;
            MutexGuard::unlock_fair(written);
        }
        self.drop_stale_notes(segment.through)?;

        let _written = self.written.lock();
        let mut batch = self.disk.batch(0)?;
        batch.tally.adopted = batch.tally.adopted.max(segment.id);
        batch.commit().map(|()| true)
    }

    fn adopt_entry(
        &self,
        batch: &mut Batch<'_>,
        block: BlockPlace,
        entry: &Entry<'_>,
    ) -> Result<bool> {
        let (Entry { chain, until, .. }, archived) = (*entry, Run::decode(entry.run)?);
        let starts_at = archived.first().timestamp;
        let mut local = Vec::new();
        self.disk.pieces_after(chain, starts_at, |local_until, piece| {
            if Piece::decode(piece)?.starts_at() < until {
                local.push((local_until, piece.to_vec()));
            }
            Ok(if local_until < until { Continue(()) } else { Break(()) })
        })?;
        match local.last() {
            Some((local_until, _)) if *local_until >= until => {}
            _ => return Ok(false),
        }

        let (mut versions, mut last_hash) = (0, None);
        for (local_until, piece) in &local {
            let run = match Piece::decode(piece)? {
                Piece::Run(run) => run,
                // From an earlier try, so it is the only piece.
                Piece::Stub(stub) if stub.block == block => return Ok(true),
                Piece::Stub(_) => {
                    return Err(Error::Segment(block.segment, "overlaps another".into()));
                }
            };
            let count_before = |time| run.versions.partition_point(|(v, _)| v.timestamp < time);
            let (taken, newer) = run.versions.split_at(count_before(until));
            let (older, taken) = taken.split_at(count_before(starts_at));
            batch.delete_piece(chain, *local_until, piece_bytes(chain, piece));
            if let Some((last, _)) = older.last() {
                let span = run.first().timestamp..last.until(starts_at);
                batch.put_run(
                    chain,
                    span,
                    chain.counted(older.len()),
                    &Run::encode(run.follows, older),
                );
            }
            last_hash = taken.last().map(|(_, hash)| *hash);
            if !newer.is_empty() {
                batch.put_piece(chain, *local_until, &Run::encode(archived.last_hash(), newer));
            }
            versions += chain.counted(taken.len());
        }
        if last_hash != Some(archived.last_hash()) {
            let problem = "differs from this node's copy of its versions".to_owned();
            return Err(Error::Segment(block.segment, problem));
        }

        if chain.is_own() {
            self.ram.pin().drop_before(chain.key, until);
        }
        let stub = Stub { starts_at, first_number: archived.first().number, block };
        batch.put_stub(chain, until, versions, &stub).map(|()| true)
    }

    /// Drops the notes of runs that are no longer on disk, so that they are not due for ever.
    pub(super) fn drop_stale_notes(&self, through: Timestamp) -> Result<()> {
        let mut from = Filing::default();
        loop {
            let written = self.written.lock();
            let Some(next) = self.disk.blocks(Lane::Runs, from, through)?.next() else {
                return Ok(());
            };
            let (filing, block) = next?;
            let (notes, mut kept) = (Notes::decode(&block)?, Vec::new());
            for note in &notes {
                if let Some(piece) = self.disk.piece(note.chain, note.time)?
                    && let Piece::Run(_) = Piece::decode(&piece)?
                {
                    kept.push(*note);
                }
            }
            if kept.len() < notes.len() {
                let mut batch = self.disk.batch(0)?;
                batch.trim_block(Lane::Runs, filing, &block, &kept);
                batch.commit()?;
            }
            MutexGuard::unlock_fair(written);
            from = filing.next();
        }
    }
}
