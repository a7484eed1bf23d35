//! Deletes what the watermarks have hidden.
//!
//! A *pass* takes the disk from the watermarks that it last reached to newer ones. It reads only
//! the blocks of the timeline that lie between the two, and deletes what their notes name without
//! reading it. So keys that do not change cost nothing, and a step is as short for a key with a
//! million versions as for any other.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::MutexGuard;

use crate::disk::{Batch, COLLECTED_KEY, Extent, IndexKind, IndexPosition, Table, extent_bytes};
use crate::flush::Written;
use crate::memory::PREFETCH_KEYS;
use crate::model::Watermarks;
use crate::model::{IndexBlocks, IndexEntry, Key, OwnedKey, Result, SegmentId, Timestamp};
use crate::store::Store;

/// A block has up to about a thousand notes.
const STEP_BLOCKS: usize = 2;

/// Passes take turns, so that a long one (after a hold of months) does not hold up the next.
const MAX_PASSES: usize = 4;

pub(crate) struct Collector {
    /// The target of the newest pass.
    target: Arc<Watermarks>,
    /// Oldest first.
    passes: VecDeque<Pass>,
    steps: usize,
}

struct Pass {
    start: Arc<Watermarks>,
    target: Arc<Watermarks>,
    /// What is left, last first.
    stretches: Vec<Stretch>,
}

/// Of a lane, from a place through a time.
type Stretch = (IndexKind, IndexPosition, Timestamp);

impl Collector {
    pub fn at(reached: Watermarks) -> Self {
        Self { target: reached.into(), passes: VecDeque::new(), steps: 0 }
    }

    fn set_out_for(&mut self, target: Arc<Watermarks>) {
        if self.passes.len() == MAX_PASSES || Arc::ptr_eq(&target, &self.target) {
            return;
        }
        let start = std::mem::replace(&mut self.target, target.clone());
        let mut moves = start.moves_to(&target);
        moves.sort_unstable();
        moves.dedup_by(|(from, to), (_, earlier_to)| {
            let overlaps = from <= earlier_to;
            *earlier_to = if overlaps { *to.max(earlier_to) } else { *earlier_to };
            overlaps
        });
        let stretches = IndexKind::ALL.into_iter().flat_map(|index_kind| {
            moves.iter().map(move |&(from, to)| (index_kind, IndexPosition::first_after(from), to))
        });
        self.passes.push_back(Pass { start, target, stretches: stretches.rev().collect() });
    }
}

/// When keys that are wholly gone had died, in buckets by name: no earlier than they did.
pub(crate) struct CollectedKeys {
    by_end_of_life: Box<[AtomicU64]>,
    hasher: ahash::RandomState,
}

impl CollectedKeys {
    const BUCKETS: usize = 1 << 15;

    pub fn through(time: Timestamp) -> Self {
        let by_end_of_life = (0..Self::BUCKETS).map(|_| AtomicU64::new(time.0)).collect();
        Self { by_end_of_life, hasher: ahash::RandomState::default() }
    }

    fn bucket(&self, key: Key<'_>) -> &AtomicU64 {
        &self.by_end_of_life[self.hasher.hash_one(key) as usize % Self::BUCKETS]
    }

    pub fn latest_end_of_life(&self, key: Key<'_>) -> Timestamp {
        Timestamp(self.bucket(key).load(SeqCst))
    }
}

impl Store {
    /// Takes one short step of collection. Returns whether there is more to do.
    pub fn collect_garbage(&self) -> Result<bool> {
        let mut collector = self.collector.lock();
        let written = self.written.lock();
        collector.set_out_for(self.collectable(&written));
        let Some(turn) = collector.steps.checked_rem(collector.passes.len()) else {
            return Ok(false);
        };
        let pass = &collector.passes[turn];
        let mut batch = self.disk.batch(0)?;
        let rest = match pass.stretches.last() {
            Some(&stretch) => self.collect_some(&mut batch, stretch, &pass.target)?,
            None => None,
        };
        let ends_the_pass = rest.is_none() && pass.stretches.len() <= 1;
        if ends_the_pass && turn == 0 {
            let reached = collector.passes.get(1).map_or(&collector.target, |next| &next.start);
            batch.put(Table::State, COLLECTED_KEY, &reached.encode());
        }
        batch.commit()?;
        MutexGuard::unlock_fair(written);

        collector.steps += 1;
        collector.passes[turn].stretches.pop();
        collector.passes[turn].stretches.extend(rest);
        if ends_the_pass {
            collector.passes.remove(turn);
        }
        Ok(true)
    }

    /// Returns what is left of the stretch.
    fn collect_some(
        &self,
        batch: &mut Batch<'_>,
        (index_kind, from, through): Stretch,
        target: &Watermarks,
    ) -> Result<Option<Stretch>> {
        let blocks = self.disk.index_blocks(index_kind, from, through)?.take(STEP_BLOCKS);
        let blocks = blocks.collect::<Result<Vec<_>>>()?;
        for (position, block) in &blocks {
            let is_due = |entry: &IndexEntry<'_>| position.time <= target.of(entry.chain.key.name);
            let (due, kept): (Vec<_>, Vec<_>) =
                IndexBlocks::decode(block)?.into_iter().partition(is_due);
            for entries in due.chunks(PREFETCH_KEYS) {
                if index_kind == IndexKind::VersionBlocks {
                    self.ram.pin().prefetch(entries.iter().map(|entry| entry.chain.key), 0);
                }
                entries.iter().try_for_each(|entry| self.delete(batch, index_kind, entry))?;
            }
            if !due.is_empty() {
                batch.trim_index_block(index_kind, *position, block, &kept);
            }
        }
        Ok(blocks.get(STEP_BLOCKS - 1).map(|(last, _)| (index_kind, last.next(), through)))
    }

    /// The watermarks below which nobody can be reading, now or after a crash. They never go back.
    pub(crate) fn collectable(&self, written: &Written) -> Arc<Watermarks> {
        self.generations.read().oldest_held(&written.watermarks)
    }

    fn delete(
        &self,
        batch: &mut Batch<'_>,
        index_kind: IndexKind,
        entry: &IndexEntry<'_>,
    ) -> Result<()> {
        let chain = entry.chain;
        let key = entry.chain.key;
        let until = entry.time;
        #[cfg(feature = "planted-bugs")]
        if asofkv_planted::is_planted("collect-at-watermark") && index_kind != IndexKind::Changes {
            let next = self
                .disk
                .extents_after(chain, until, |end, _| Ok(std::ops::ControlFlow::Break(end)));
            next?.into_iter().for_each(|end| batch.delete_extent(chain, end, 0));
        }
        match index_kind {
            IndexKind::Changes | IndexKind::EndedGenerations => {}
            IndexKind::VersionBlocks => {
                if chain.is_key_chain() {
                    self.ram.pin().drop_before(key, until);
                }
                let [length, mut versions, mut bytes] = entry.details()?;
                // The archive may have taken some or all of the run since the note was made.
                if Timestamp(until.0 - length) < batch.counters.adopted_until {
                    let Some(extent) = self.disk.extent(chain, until)? else { return Ok(()) };
                    let Extent::Block(version_block) = Extent::decode(&extent)? else {
                        return Ok(());
                    };
                    versions = chain.counted(version_block.versions.len());
                    bytes = extent_bytes(chain, &extent);
                }
                batch.delete_extent(chain, until, bytes);
                batch.counters.collected_versions += versions;
            }
            IndexKind::ArchivePointers => {
                let [versions, bytes, term, serial] = entry.details()?;
                batch.delete_extent(chain, until, bytes);
                batch.counters.collected_versions += versions;
                batch.counters.archived_versions -= versions;
                if let Some(manifest_entry) = batch.manifest_entry(SegmentId { term, serial })? {
                    manifest_entry.pointers -= 1;
                }
            }
            IndexKind::DeadKeys => {
                // Unless the key has lived and died again since.
                if let Some(dead_key) =
                    self.disk.dead_key_record(key)?.filter(|e| e.last.timestamp < until)
                {
                    self.forgotten.bucket(key).fetch_max(dead_key.last.dies_at.0, SeqCst);
                    batch.delete_dead_key_record(key);
                    if self.ram.pin().resident(key).is_none() {
                        batch.delete(Table::Names, OwnedKey::from(key).as_bytes());
                    }
                }
            }
        }
        Ok(())
    }
}
