//! The expiry index on disk: a row for each deadline, and the key counts at each instant.
//!
//! Only a store that may evict keys has it. A row's key is its database, the deadline and the key's
//! name. A row is deleted if its version is replaced before the deadline. Otherwise it stays as the
//! record of the expiry, until the watermark passes it.

use rocksdb::DBRawIterator;

use super::Disk;
use super::batch::Batch;
use super::layout::Table;
use super::read::read_once;
use super::timeline::{IndexKind, IndexPosition};
use crate::memory::DeadlineOverlay;
use crate::model::encoding::Decoder;
use crate::model::{Db, IndexBlocks, Key, OwnedKey, Result, Timestamp};

/// A deadline, and the key that expires then.
pub type DeadlineRow = (Timestamp, OwnedKey);

/// The deadlines that are later than `after`, up to and including `through`.
#[derive(Clone, Copy)]
pub struct DeadlineSpan {
    pub after: Timestamp,
    pub through: Timestamp,
}

fn row_key(deadline: Timestamp, Key { db, name }: Key<'_>) -> Vec<u8> {
    [&[IndexKind::Deadlines as u8, db.number()][..], &deadline.0.to_be_bytes(), name].concat()
}

fn decode_row(row_key: &[u8]) -> Result<DeadlineRow> {
    let mut fields = Decoder(row_key);
    let [_, db] = fields.array()?;
    let deadline = Timestamp(u64::from_be_bytes(fields.array()?));
    Ok((deadline, Key::new(Db::decode(db)?, fields.0).into()))
}

impl Batch<'_> {
    pub fn put_deadline(&mut self, deadline: Timestamp, key: Key<'_>) {
        self.put(Table::Timeline, &row_key(deadline, key), b"");
    }

    pub fn delete_deadline(&mut self, deadline: Timestamp, key: Key<'_>) {
        self.delete(Table::Timeline, &row_key(deadline, key));
    }

    pub fn delete_deadlines_after(&mut self, db: Db, time: Timestamp) {
        let [start, end] = [time.next(), Timestamp::NEVER].map(|at| row_key(at, Key::new(db, b"")));
        self.delete_range(Table::Timeline, &start, &end);
    }
}

impl Disk {
    /// Iterates in order over a database's deadlines, as the overlay leaves them. It reads the disk
    /// as it is now, but waits for it only once it is advanced.
    pub fn deadlines(
        &self,
        db: Db,
        span: DeadlineSpan,
        overlay: DeadlineOverlay,
    ) -> Result<impl Iterator<Item = Result<DeadlineRow>> + use<'_>> {
        let through = overlay.flushed_at.map_or(span.through, |at| at.min(span.through));
        let span = DeadlineSpan { through, ..span };
        let mut stored = self.stored_deadlines(Key::new(db, b""), span)?.peekable();
        let mut changes = overlay.rows.into_iter().peekable();
        Ok(std::iter::from_fn(move || {
            while let Some((changed, is_added)) = changes.next_if(|(changed, _)| {
                stored.peek().is_none_or(|next| next.as_ref().is_ok_and(|next| changed <= next))
            }) {
                stored.next_if(|next| next.as_ref().is_ok_and(|next| *next == changed));
                if is_added {
                    return Some(Ok(changed));
                }
            }
            stored.next()
        }))
    }

    /// Returns up to `limit` stored deadlines of any database, starting at the row `from`. Also
    /// returns the row at which the next page starts.
    pub fn page_of_deadlines(
        &self,
        span: DeadlineSpan,
        from: Option<&DeadlineRow>,
        limit: usize,
    ) -> Result<(Vec<DeadlineRow>, Option<DeadlineRow>)> {
        let mut page = Vec::new();
        for db in Db::stored() {
            let rows = match from.map(|(deadline, key)| (deadline.previous(), key.as_key())) {
                Some((_, key)) if key.db > db => continue,
                Some((after, key)) if key.db == db => {
                    self.stored_deadlines(key, DeadlineSpan { after, ..span })?
                }
                _ => self.stored_deadlines(Key::new(db, b""), span)?,
            };
            for row in rows {
                if page.len() == limit {
                    return Ok((page, Some(row?)));
                }
                page.push(row?);
            }
        }
        Ok((page, None))
    }

    /// Iterates over the rows of `first`'s database. Those of the span's first instant start at
    /// `first`.
    fn stored_deadlines(
        &self,
        first: Key<'_>,
        DeadlineSpan { after, through }: DeadlineSpan,
    ) -> Result<impl Iterator<Item = Result<DeadlineRow>> + use<'_>> {
        let start = row_key(after.next(), first);
        let end = row_key(through.next(), Key { name: b"", ..first }).max(start.clone());
        let mut options = read_once();
        options.set_iterate_range(start..end);
        let mut rows = self.db.raw_iterator_cf_opt(self.table(Table::Timeline)?, options);
        let mut step: Option<fn(&mut DBRawIterator<'_>)> = Some(|rows| rows.seek_to_first());
        Ok(std::iter::from_fn(move || {
            step?(&mut rows);
            step = rows.valid().then_some(|rows| rows.next());
            rows.key().map(decode_row).or_else(|| rows.status().err().map(|it| Err(it.into())))
        }))
    }

    /// Returns how many keys were alive at `time`, or `None` if that number has not changed between
    /// then and the last write-behind batch.
    pub fn key_count_at(&self, db: Db, time: Timestamp) -> Result<Option<u64>> {
        let from = IndexPosition { time, serial: 0 };
        for block in self.index_blocks(IndexKind::KeyCounts, from, Timestamp::NEVER)? {
            let (_, block) = block?;
            let mut entries = IndexBlocks::decode(&block)?.into_iter();
            if let Some(entry) = entries.find(|it| it.chain.key.db == db && it.time >= time) {
                return entry.details().map(|[count]| Some(count));
            }
        }
        Ok(None)
    }
}
