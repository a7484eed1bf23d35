//! Deletes what the watermarks have hidden, and gives its space back.
//!
//! A *pass* takes the disk from the watermarks that it last reached to newer ones. It reads only
//! the blocks of the timeline that lie between the two, and deletes what their notes name without
//! reading it. So keys that do not change cost nothing, and a step is as short for a key with a
//! million versions as for any other.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::MutexGuard;

use crate::disk::{Batch, COLLECTED, Filing, Lane, Note, Notes, Piece, Table, piece_bytes};
use crate::write_behind::Written;
use crate::{Key, Result, SegmentId, Store, Timestamp, Watermarks};

/// A block has up to about a thousand notes.
const STEP_BLOCKS: usize = 2;
/// Less garbage than this is not worth a compaction.
const MIN_GARBAGE_BYTES: u64 = 256 << 10;

pub(crate) struct Collector {
    reached: Arc<Watermarks>,
    target: Arc<Watermarks>,
    /// What is left of the pass, last first: a lane, from a place through a time.
    stretches: Vec<(Lane, Filing, Timestamp)>,
}

impl Collector {
    pub fn at(reached: Watermarks) -> Self {
        let reached = Arc::new(reached);
        Self { target: reached.clone(), reached, stretches: Vec::new() }
    }

    fn set_out_for(&mut self, target: Arc<Watermarks>) {
        let mut moves = self.reached.moves_to(&target);
        moves.sort_unstable();
        moves.dedup_by(|(from, to), (_, earlier_to)| {
            let overlaps = from <= earlier_to;
            *earlier_to = if overlaps { *to.max(earlier_to) } else { *earlier_to };
            overlaps
        });
        let stretches = Lane::ALL.into_iter().flat_map(|lane| {
            moves.iter().map(move |&(from, to)| (lane, Filing::first_after(from), to))
        });
        (self.stretches, self.target) = (stretches.rev().collect(), target);
    }
}

/// When keys that are wholly gone had died, in buckets by name: no earlier than they did.
pub(crate) struct Forgotten {
    deaths: Box<[AtomicU64]>,
    hasher: ahash::RandomState,
}

impl Forgotten {
    const BUCKETS: usize = 1 << 15;

    pub fn through(time: Timestamp) -> Self {
        let deaths = (0..Self::BUCKETS).map(|_| AtomicU64::new(time.0)).collect();
        Self { deaths, hasher: ahash::RandomState::default() }
    }

    fn bucket(&self, key: Key<'_>) -> &AtomicU64 {
        &self.deaths[self.hasher.hash_one(key) as usize % Self::BUCKETS]
    }

    pub fn latest_death(&self, key: Key<'_>) -> Timestamp {
        Timestamp(self.bucket(key).load(SeqCst))
    }
}

impl Store {
    /// Takes one short step of collection. Returns whether there is more to do.
    pub fn collect(&self) -> Result<bool> {
        let (mut collector, written) = (self.collector.lock(), self.written.lock());
        if collector.stretches.is_empty() {
            collector.set_out_for(self.collectable(&written));
        }
        let Some(&(lane, from, through)) = collector.stretches.last() else { return Ok(false) };

        let blocks = self.disk.blocks(lane, from, through)?.take(STEP_BLOCKS);
        let blocks = blocks.collect::<Result<Vec<_>>>()?;
        let mut batch = self.disk.batch(0)?;
        for (filing, block) in &blocks {
            let is_due = |note: &Note<'_>| filing.time <= collector.target.of(note.key.name);
            let (due, kept): (Vec<_>, Vec<_>) = Notes::decode(block)?.into_iter().partition(is_due);
            due.iter().try_for_each(|note| self.delete(&mut batch, lane, note))?;
            if !due.is_empty() {
                batch.trim_block(lane, *filing, block, &kept);
            }
        }
        let rest = blocks.get(STEP_BLOCKS - 1).map(|(last, _)| (lane, last.next(), through));
        let ends_the_pass = rest.is_none() && collector.stretches.len() == 1;
        if ends_the_pass {
            batch.put(Table::State, COLLECTED, &collector.target.encode());
        }
        batch.commit()?;
        MutexGuard::unlock_fair(written);

        collector.stretches.pop();
        collector.stretches.extend(rest);
        if ends_the_pass {
            collector.reached = collector.target.clone();
        }
        Ok(true)
    }

    /// The watermarks below which nobody can be reading, now or after a crash. They never go back.
    pub(crate) fn collectable(&self, written: &Written) -> Arc<Watermarks> {
        self.generations.read().oldest_held(&written.watermarks)
    }

    fn delete(&self, batch: &mut Batch<'_>, lane: Lane, note: &Note<'_>) -> Result<()> {
        let Note { key, time: until, .. } = *note;
        match lane {
            Lane::Changes => {}
            Lane::Runs => {
                self.ram.pin().drop_before(key, until);
                let [length, mut versions, mut bytes] = note.details()?;
                // The archive may have taken some or all of the run since the note was made.
                if Timestamp(until.0 - length) < batch.tally.adopted_until {
                    let Some(piece) = self.disk.piece(key, until)? else { return Ok(()) };
                    let Piece::Run(run) = Piece::decode(&piece)? else { return Ok(()) };
                    (versions, bytes) = (run.versions.len() as u64, piece_bytes(key, &piece));
                }
                batch.delete_piece(key, until, bytes);
                batch.tally.collected_versions += versions;
            }
            Lane::Stubs => {
                let [versions, bytes, term, serial] = note.details()?;
                batch.delete_piece(key, until, bytes);
                batch.tally.collected_versions += versions;
                batch.tally.archived_versions -= versions;
                if let Some(listing) = batch.listing(SegmentId { term, serial })? {
                    listing.stubs -= 1;
                }
            }
            Lane::Epitaphs => {
                // Unless the key has lived and died again since.
                if let Some(epitaph) = self.disk.epitaph(key)?.filter(|e| e.last.timestamp < until)
                {
                    self.forgotten.bucket(key).fetch_max(epitaph.last.dies_at.0, SeqCst);
                    batch.delete_epitaph(key);
                }
            }
        }
        Ok(())
    }

    /// Compacts the tables of which a third or more is garbage, which RocksDB would leave in its
    /// files until later writes happened to rewrite them. It takes long, at most twice the work
    /// of writing that garbage, and holds up nothing else. Returns whether there were any.
    pub fn reclaim_space(&self) -> Result<bool> {
        let before = self.disk.tally();
        let due = |garbage: u64, live: u64| {
            garbage * u64::from(garbage >= MIN_GARBAGE_BYTES.max(live / 2))
        };
        let history = due(before.history_garbage_bytes, before.history_bytes);
        let heads = due(before.head_garbage_bytes, self.ram.head_bytes() as u64);
        if history + heads == 0 {
            return Ok(false);
        }
        self.disk.sync()?;
        for table in Table::ALL {
            if (if table == Table::Heads { heads } else { history }) > 0 {
                self.disk.compact(table)?;
            }
        }

        let _written = self.written.lock();
        let mut batch = self.disk.batch(0)?;
        let tally = &mut batch.tally;
        tally.history_garbage_bytes = tally.history_garbage_bytes.saturating_sub(history);
        tally.head_garbage_bytes = tally.head_garbage_bytes.saturating_sub(heads);
        batch.commit().map(|()| true)
    }
}
