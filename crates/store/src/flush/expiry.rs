//! Writes a batch's changes to the expiry index on disk, and counts the live keys.

use super::chunks::Sink;
use crate::disk::{DeadlineSpan, Disk, IndexKind};
use crate::memory::{DbDelta, DeadlineOverlay, ExpiryDelta, PinnedRam};
use crate::model::{Db, IndexBlocks, Key, KeyCount, KeyCounts, Result, Timestamp};

/// Writes one [`ExpiryDelta`], which ends at `through`.
pub(super) struct ExpiryWriter<'a> {
    pub disk: &'a Disk,
    pub ram: PinnedRam<'a>,
    pub delta: &'a ExpiryDelta,
    pub through: Timestamp,
}

/// The key counts at the end of a batch.
#[derive(Clone, Copy, Default)]
pub(super) struct Counted {
    pub counts: KeyCounts,
    /// How many keys expired during the batch.
    pub expired_keys: u64,
}

impl ExpiryWriter<'_> {
    /// Puts the delta, given the key counts at its start.
    pub fn put<'b>(&self, sink: &mut impl Sink<'b>, counts: KeyCounts) -> Result<Counted> {
        let (mut counted, mut history) =
            (Counted { counts, expired_keys: 0 }, IndexBlocks::default());
        for (db, delta) in Db::stored().zip(&self.delta.dbs) {
            let count = &mut counted.counts[db.index()];
            if let Some(time) = delta.flushed_at.filter(|_| count.expiring > 0) {
                sink.add(|batch| {
                    batch.delete_deadlines_after(db, time);
                    Ok(())
                })?;
            }
            counted.expired_keys += self.count(db, delta, count, &mut history)?;
            self.put_deadlines(sink, delta)?;
        }
        if !history.blocks.is_empty() {
            // With an entry for every database, a search for a past count ends in this batch.
            for (db, count) in Db::stored().zip(counted.counts) {
                history.push(self.through, Key::new(db, b"").into(), [count.alive]);
            }
        }
        let indexes =
            [(IndexKind::KeyCounts, &history), (IndexKind::DeadHeads, &self.delta.dead_heads)];
        for (kind, entries) in indexes {
            for (_, block) in &entries.blocks {
                sink.add(|batch| {
                    batch.put_index_block(kind, self.through, block);
                    Ok(())
                })?;
            }
        }
        Ok(counted)
    }

    fn put_deadlines<'b>(&self, sink: &mut impl Sink<'b>, delta: &DbDelta) -> Result<()> {
        delta.deadlines.iter().try_for_each(|(&(deadline, id), &is_added)| {
            sink.add(|batch| {
                let key = self.ram.unwritten_key(id).key();
                if is_added {
                    batch.put_deadline(deadline, key);
                } else {
                    batch.delete_deadline(deadline, key);
                }
                Ok(())
            })
        })
    }

    /// Takes a database's count through the batch's writes and expiries, and adds an entry to
    /// `history` for each instant after which it changes. Returns how many keys expired.
    fn count(
        &self,
        db: Db,
        delta: &DbDelta,
        count: &mut KeyCount,
        history: &mut IndexBlocks,
    ) -> Result<u64> {
        if count.expiring == 0 && delta.changes.is_empty() {
            return Ok(0);
        }
        let span = DeadlineSpan { after: self.delta.after, through: self.through };
        let mut overlay = DeadlineOverlay::default();
        overlay.add(delta, &self.ram, span.after, span.through);

        let mut last_change = Timestamp::ZERO;
        let mut change = |at: Timestamp, apply: &dyn Fn(&mut KeyCount)| {
            let before = count.alive;
            apply(count);
            if count.alive != before && std::mem::replace(&mut last_change, at) != at {
                history.push(at.previous(), Key::new(db, b"").into(), [before]);
            }
        };
        let (mut writes, mut expired) = (delta.changes.iter().peekable(), 0);
        for row in self.disk.deadlines(db, span, overlay)? {
            let (deadline, _) = row?;
            while let Some(write) = writes.next_if(|write| write.at < deadline) {
                change(write.at, &|count| write.apply_to(count));
            }
            change(deadline, &|count| count.expire(1));
            expired += 1;
        }
        writes.for_each(|write| change(write.at, &|count| write.apply_to(count)));
        Ok(expired)
    }
}
