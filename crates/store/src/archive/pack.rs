//! Makes a segment of the oldest runs on disk.

use std::time::Duration;

use super::segment::{Builder, Entry};
use crate::disk::{ChainId, Filing, Lane, Notes, Piece, Run};
use crate::{Hash, OwnedKey, Result, Segment, SegmentId, Store, Timestamp};

/// The runs for one segment, each by its chain and its end.
pub struct Due {
    runs: Vec<(OwnedChainId, Timestamp)>,
    through: Timestamp,
}

/// A key, and a member's id or nothing.
type OwnedChainId = (OwnedKey, Box<[u8]>);

fn borrowed((key, member): &OwnedChainId) -> ChainId<'_> {
    ChainId { key: key.as_key(), member }
}

pub struct Packed {
    pub segment: Segment,
    pub bytes: Vec<u8>,
}

/// Consecutive runs of one chain, joined so that one stub stands for them all.
struct Joined {
    chain: OwnedChainId,
    until: Timestamp,
    last_hash: Hash,
    run: Vec<u8>,
}

impl Store {
    /// The runs that ended at least `age` ago, if they fill a segment or have waited long enough
    /// for more. None are due until every segment that was applied has been adopted.
    pub fn due_for_archive(&self, age: Duration) -> Result<Option<Due>> {
        let written_through = self.written.lock().through;
        if self.writer.lock().last_segment_added > written_through
            || self.next_to_adopt()?.is_some()
        {
            return Ok(None);
        }
        let (pin, aged) = (self.pin(), self.time().minus(age));
        let (mut runs, mut bytes, mut oldest) = (Vec::new(), 0, None);
        let mut through = Timestamp::ZERO;
        for block in self.disk.blocks(Lane::Runs, Filing::default(), aged)? {
            let (filing, block) = block?;
            for note in Notes::decode(&block)? {
                if note.time > pin.watermarks().of(note.chain.key.name) {
                    let [_, _, run_bytes] = note.details()?;
                    runs.push(((note.chain.key.into(), note.chain.member.into()), note.time));
                    bytes += run_bytes as usize;
                    (oldest, through) = (oldest.or(Some(filing.time)), filing.time);
                }
                if bytes >= self.budget.segment() {
                    return Ok(Some(Due { runs, through }));
                }
            }
        }
        // Half of the tenth that a partial segment may wait, which leaves time to upload it.
        let has_waited = oldest.is_some_and(|oldest| aged.since(oldest) >= age / 20);
        Ok(has_waited.then_some(Due { runs, through }))
    }

    /// `None` if the runs have all been archived or collected since their notes were made.
    pub fn pack(&self, id: SegmentId, Due { mut runs, through }: Due) -> Result<Option<Packed>> {
        runs.sort_unstable();
        let (mut builder, mut joined, pin) = (Builder::new(id), None::<Joined>, self.pin());
        for (owned, until) in runs {
            let chain = borrowed(&owned);
            let Some(piece) = self.disk.piece(chain, until)? else { continue };
            let Piece::Run(run) = Piece::decode(&piece)? else { continue };
            // Another store may have a stub, into an earlier segment, for what is no longer visible.
            let Some(run) = run.ending_after(pin.watermarks().of(chain.key.name), until) else {
                continue;
            };
            let piece = Run::encode(run.follows, &run.versions);
            let waiting_bytes = joined.as_ref().map_or(0, |joined| joined.run.len());
            let fits = waiting_bytes + piece.len() <= builder.room_in_block();
            let last_hash = run.last_hash();

            if let Some(joined) = joined.as_mut().filter(|joined| joined.chain == owned)
                && fits
                && joined.is_continued_by(&run)
            {
                run.versions.iter().for_each(|(new, hash)| Run::push(&mut joined.run, new, *hash));
                (joined.until, joined.last_hash) = (until, last_hash);
                continue;
            }
            if let Some(before) = joined.take() {
                before.add_to(&mut builder);
                if !fits || (before.chain == owned && chain.is_own()) {
                    builder.end_block();
                }
            }
            joined = Some(Joined { chain: owned, until, last_hash, run: piece });
        }

        let Some(last) = joined else { return self.drop_stale_notes(through).map(|()| None) };
        last.add_to(&mut builder);
        let (segment, bytes) = builder.finish(through);
        Ok(Some(Packed { segment, bytes }))
    }
}

impl Joined {
    fn is_continued_by(&self, next: &Run<'_>) -> bool {
        match borrowed(&self.chain).is_own() {
            true => self.last_hash == next.follows,
            false => self.until == next.first().timestamp,
        }
    }

    fn add_to(&self, builder: &mut Builder) {
        builder.add(Entry { chain: borrowed(&self.chain), until: self.until, run: &self.run });
    }
}
