//! Frees the space of the versions that [sampling](SampledSpan) has dropped.
//!
//! A *pass* takes a span's keys one by one. It replaces each run of dropped versions with one blank,
//! which says when the kept version before it ended, and joins the small blocks that are left. Then it
//! removes their index entries. Versions that have moved to the archive stay as they are.

use std::ops::ControlFlow::{Break, Continue};

use parking_lot::Mutex;

use crate::disk::{Batch, Disk, Extent, IndexKind, IndexPosition, SAMPLED_KEY, Table};
use crate::disk::{VERSION_BLOCK_BYTES, VersionBlock, extent_bytes};
use crate::flush::Flusher;
use crate::memory::Visibility;
use crate::model::{Db, Error, Hash, IndexBlocks, IndexEntry, Key, OwnedKey, Result, SampledSpan};
use crate::model::{Timestamp, Version, Watermarks};
use crate::read::View;

/// About how many bytes of one key's history a step reads.
const STEP_BYTES: usize = 1 << 20;
const STEP_KEYS: usize = 64;
/// A pass is due once its span has grown by this fraction of its age. Longer passes join more blocks.
const PASSES_PER_AGE: u32 = 10;

/// The pass that is in progress.
#[derive(Default)]
pub(crate) struct SamplingProgress(Mutex<Option<Pass>>);

#[derive(Clone)]
struct Pass {
    span: SampledSpan,
    /// An earlier pass has dealt with everything up to this time.
    from: Timestamp,
    stage: Stage,
}

#[derive(Clone)]
enum Stage {
    /// The next key, and the time from which its history is left.
    Keys(OwnedKey, Timestamp),
    Index(IndexKind, IndexPosition),
    Done,
}

/// The parts of the store that sampling uses.
pub(crate) struct Sampler<'a> {
    pub disk: &'a Disk,
    pub flusher: &'a Flusher,
    pub visibility: &'a Visibility,
    pub progress: &'a SamplingProgress,
    pub view: View<'a>,
}

impl Sampler<'_> {
    /// Takes one short step. Returns whether there is more to do.
    pub fn step(&self) -> Result<bool> {
        let mut progress = self.progress.0.lock();
        let flushed = self.flusher.lock();
        let target = flushed.gc_safe_point(self.visibility);
        let Some(pass) =
            progress.clone().map_or_else(|| self.due_pass(&target), |it| Ok(Some(it)))?
        else {
            return Ok(false);
        };
        let mut batch = self.disk.batch(0)?;
        // Garbage collection must not trust the index entries of these blocks any more.
        batch.counters.adopted_until = batch.counters.adopted_until.max(pass.span.through);
        let stage = match &pass.stage {
            Stage::Keys(key, from) => {
                Some(self.thin_keys(&mut batch, &pass, key.as_key(), *from)?)
            }
            Stage::Index(kind, from) => Some(self.trim_index(&mut batch, &pass, *kind, *from)?),
            Stage::Done => self.record(&mut batch, &pass.span, &target).map(|()| None)?,
        };
        batch.commit()?;
        *progress = stage.map(|stage| Pass { stage, ..pass });
        Ok(true)
    }

    fn due_pass(&self, target: &Watermarks) -> Result<Option<Pass>> {
        if target.sampled_spans().is_empty() {
            return Ok(None);
        }
        let reached = self.disk.sampled()?;
        Ok(target.sampled_spans().iter().find_map(|span| {
            let earlier = reached.sampled_spans().iter().find(|it| it.is_continued_by(span));
            let from = earlier.map_or(span.after, |earlier| earlier.through);
            let age = self.visibility.time().since(span.through);
            let first = Key::new(Db::default(), &span.prefix).into();
            (span.through.since(from) > age / PASSES_PER_AGE).then(|| Pass {
                span: span.clone(),
                from,
                stage: Stage::Keys(first, from),
            })
        }))
    }

    fn record(&self, batch: &mut Batch<'_>, done: &SampledSpan, target: &Watermarks) -> Result<()> {
        let mut spans = self.disk.sampled()?.sampled_spans().to_vec();
        let is_listed =
            |old: &SampledSpan| target.sampled_spans().iter().any(|it| old.is_continued_by(it));
        spans.retain(|old| is_listed(old) && !old.is_continued_by(done));
        spans.push(done.clone());
        let reached = Watermarks::default().with_sampled_spans(spans);
        batch.put(Table::State, SAMPLED_KEY, &reached.encode());
        Ok(())
    }

    fn thin_keys(
        &self,
        batch: &mut Batch<'_>,
        pass: &Pass,
        first: Key<'_>,
        from: Timestamp,
    ) -> Result<Stage> {
        let prefix = Key::new(first.db, &pass.span.prefix);
        for (count, key) in self.disk.names(&first.into(), &prefix.into())?.enumerate() {
            let key = key?;
            let from = if key.as_key() == first { from } else { pass.from };
            if count == STEP_KEYS || batch.bytes() > STEP_BYTES {
                return Ok(Stage::Keys(key, from));
            } else if let Some(rest) = self.thin(batch, &pass.span, key.as_key(), from)? {
                return Ok(Stage::Keys(key, rest));
            }
        }
        Ok(match Db::new(first.db.number() + 1) {
            Some(db) => Stage::Keys(Key { db, ..prefix }.into(), pass.from),
            None => Stage::Index(IndexKind::Changes, IndexPosition::first_after(pass.from)),
        })
    }

    /// Rewrites some of a key's blocks that end after `from`. Returns where to go on, if any are left.
    fn thin(
        &self,
        batch: &mut Batch<'_>,
        span: &SampledSpan,
        key: Key<'_>,
        from: Timestamp,
    ) -> Result<Option<Timestamp>> {
        let current = match self.view.current_at_end_of(span, key) {
            Err(Error::WouldBlock(_)) => return Ok(None),
            current => current?.unwrap_or_default(),
        };
        let (mut thinned, mut bytes) = (ThinnedBlock::default(), 0);
        let rest = self.disk.extents_after(key.into(), from, |until, extent| {
            if until > current {
                return Ok(Break(None));
            }
            if let Extent::Block(block) = Extent::decode(extent)? {
                if !thinned.is_continued_by(&block) {
                    std::mem::take(&mut thinned).put(batch, key);
                }
                batch.delete_extent(key.into(), until, extent_bytes(key.into(), extent));
                thinned.add(span, block, until);
            }
            bytes += extent.len();
            Ok(if bytes < STEP_BYTES { Continue(()) } else { Break(Some(until)) })
        })?;
        thinned.put(batch, key);
        Ok(rest.flatten())
    }

    /// Removes from one index block the span's changes, or the entries of blocks that are gone.
    fn trim_index(
        &self,
        batch: &mut Batch<'_>,
        Pass { span, from: start, .. }: &Pass,
        kind: IndexKind,
        from: IndexPosition,
    ) -> Result<Stage> {
        let Some((position, block)) =
            self.disk.index_blocks(kind, from, span.through)?.next().transpose()?
        else {
            let blocks = Stage::Index(IndexKind::VersionBlocks, IndexPosition::first_after(*start));
            return Ok(if kind == IndexKind::Changes { blocks } else { Stage::Done });
        };
        let (entries, mut kept) = (IndexBlocks::decode(&block)?, Vec::new());
        for &entry @ IndexEntry { chain, time, .. } in &entries {
            let is_sampled = chain.is_key_chain()
                && chain.key.db != Db::SYSTEM
                && chain.key.name.starts_with(&span.prefix);
            let is_needed = !is_sampled
                || (kind == IndexKind::VersionBlocks && self.disk.extent(chain, time)?.is_some());
            kept.extend(is_needed.then_some(entry));
        }
        if kept.len() < entries.len() {
            batch.trim_index_block(kind, position, &block, &kept);
        }
        Ok(Stage::Index(kind, position.next()))
    }
}

/// What is left of consecutive version blocks. It is stored under the end of the last.
#[derive(Default)]
struct ThinnedBlock {
    previous_hash: Hash,
    versions: Vec<(Version<'static>, Hash)>,
    until: Timestamp,
    bytes: usize,
    removed: u64,
}

impl ThinnedBlock {
    fn is_continued_by(&self, next: &VersionBlock<'_>) -> bool {
        let last_hash = self.versions.last().map(|(_, hash)| *hash);
        self.bytes < VERSION_BLOCK_BYTES
            && last_hash == Some(next.previous_hash)
            && self.until == next.first().timestamp
    }

    fn add(&mut self, span: &SampledSpan, block: VersionBlock<'_>, until: Timestamp) {
        if self.versions.is_empty() {
            self.previous_hash = block.previous_hash;
        }
        for (version, hash) in block.versions {
            let is_dropped = version.is_dropped() || span.drops(&version);
            let is_open_run = |(last, _): &mut (Version<'_>, Hash)| {
                is_dropped && last.is_dropped() && last.is_alive_at(version.timestamp)
            };
            let run = self.versions.pop_if(is_open_run).map(|(blank, _)| blank.timestamp);
            let left = match is_dropped {
                true => version.dropped_from(run.unwrap_or(version.timestamp)),
                false => version.into_owned(),
            };
            self.removed += u64::from(run.is_some());
            self.bytes += if run.is_some() { 0 } else { size_of::<Hash>() + left.record().len() };
            self.versions.push((left, hash));
        }
        self.until = until;
    }

    fn put(mut self, batch: &mut Batch<'_>, key: Key<'_>) {
        let Some((_, before_last)) = self.versions.split_last_mut() else { return };
        // A blank's hash is needed only as the link to the next block, and zeroes compress well.
        let blanks = before_last.iter_mut().filter(|(version, _)| version.is_dropped());
        blanks.for_each(|(_, hash)| *hash = Hash::default());
        let encoded = VersionBlock::encode(self.previous_hash, &self.versions);
        batch.put_extent(key.into(), self.until, &encoded);
        batch.counters.add_collected(self.removed);
    }
}
