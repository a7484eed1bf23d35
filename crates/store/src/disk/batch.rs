use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use rocksdb::{ColumnFamily, WriteBatch};

use super::layout::{scan_key, scan_key_of};
use super::{
    ChainId, Disk, Epitaph, Filing, Lane, Listing, Note, Notes, Piece, Run, Stub, Table, Tally,
};
use crate::slot::Slot;
use crate::{Hash, Key, Result, ScanPosition, Segment, SegmentId, Timestamp, Version};

/// A point read decodes a whole run, so runs stop at about this size.
pub(super) const RUN_BYTES: usize = 8 << 10;

/// Writes that reach the disk together or not at all, with the notes and counts that go with
/// them. Only one is open at a time.
pub struct Batch<'a> {
    disk: &'a Disk,
    tables: Vec<&'a ColumnFamily>,
    writes: WriteBatch,
    pub tally: Tally,
    runs: Notes,
    stubs: Notes,
    epitaphs: Notes,
    endings: Notes,
    /// The listings that have been changed; `None` for one that is gone.
    listings: BTreeMap<SegmentId, Option<Listing>>,
    run_buffer: Vec<u8>,
}

impl Disk {
    pub fn batch(&self, expected_bytes: usize) -> Result<Batch<'_>> {
        Ok(Batch {
            disk: self,
            tables: Table::ALL.iter().map(|&table| self.table(table)).collect::<Result<_>>()?,
            writes: WriteBatch::with_capacity_bytes(expected_bytes),
            tally: self.tally(),
            runs: Notes::default(),
            stubs: Notes::default(),
            epitaphs: Notes::default(),
            endings: Notes::default(),
            listings: BTreeMap::new(),
            run_buffer: Vec::new(),
        })
    }
}

impl Batch<'_> {
    pub fn bytes(&self) -> usize {
        self.writes.size_in_bytes()
    }

    pub fn put(&mut self, table: Table, key: &[u8], value: &[u8]) {
        self.writes.put_cf(self.tables[table as usize], key, value);
    }

    pub fn delete(&mut self, table: Table, key: &[u8]) {
        self.writes.delete_cf(self.tables[table as usize], key);
    }

    /// Stores consecutive versions, which one at `next` succeeds. Returns the hash of the last.
    pub fn put_versions(
        &mut self,
        key: Key<'_>,
        mut hash: Hash,
        mut slots: &[Slot],
        next: Timestamp,
    ) -> Result<Hash> {
        let mut run = std::mem::take(&mut self.run_buffer);
        while let Some(first) = slots.first() {
            Run::start(&mut run, hash);
            let (mut until, mut versions) = (next, 0);
            while run.len() < RUN_BYTES
                && let Some(slot) = slots.split_off_first()
            {
                let version = slot.version()?;
                hash = hash.followed_by(key, &version);
                Run::push(&mut run, &version, hash);
                until = version.until(slots.first().map_or(next, |slot| slot.timestamp));
                versions += 1;
            }
            self.put_run(key.into(), first.timestamp..until, versions, &run);
        }
        self.run_buffer = run;
        Ok(hash)
    }

    pub fn put_run(
        &mut self,
        chain: ChainId<'_>,
        span: std::ops::Range<Timestamp>,
        versions: u64,
        run: &[u8],
    ) {
        let bytes = self.put_piece(chain, span.end, run);
        self.runs.push(span.end, chain, [span.end.0 - span.start.0, versions, bytes]);
    }

    pub fn put_stub(
        &mut self,
        chain: ChainId<'_>,
        until: Timestamp,
        versions: u64,
        stub: &Stub,
    ) -> Result<()> {
        let (bytes, segment) = (self.put_piece(chain, until, &stub.encode()), stub.block.segment);
        self.stubs.push(until, chain, [versions, bytes, segment.term, segment.serial]);
        self.tally.archived_versions += versions;
        self.tally.adopted_until = self.tally.adopted_until.max(until);
        self.listing(segment)?.iter_mut().for_each(|listing| listing.stubs += 1);
        Ok(())
    }

    /// Returns what the piece counts for in the tally.
    pub fn put_piece(&mut self, chain: ChainId<'_>, until: Timestamp, piece: &[u8]) -> u64 {
        self.put(Table::Versions, &Piece::key(chain, until), piece);
        self.tally.history_bytes += piece_bytes(chain, piece);
        piece_bytes(chain, piece)
    }

    pub fn delete_piece(&mut self, chain: ChainId<'_>, until: Timestamp, bytes: u64) {
        self.delete(Table::Versions, &Piece::key(chain, until));
        self.tally.discard(bytes);
    }

    pub fn put_head(
        &mut self,
        position: ScanPosition,
        key: Key<'_>,
        follows: Hash,
        (head, hash): (&Version<'_>, Hash),
    ) {
        Run::start(&mut self.run_buffer, follows);
        Run::push(&mut self.run_buffer, head, hash);
        self.writes.put_cf(
            self.tables[Table::Heads as usize],
            scan_key(position, key),
            &self.run_buffer,
        );
    }

    /// Moves a dead key's head in with its older versions, and leaves an epitaph.
    pub fn retire(&mut self, key: Key<'_>, follows: Hash, head: &Slot) -> Result<()> {
        let hash = self.put_versions(key, follows, std::slice::from_ref(head), Timestamp::NEVER)?;
        let (scan_key, last) = (scan_key_of(key), head.version()?);
        self.put(Table::Retired, &scan_key, &Epitaph { last: (&last).into(), hash }.encode());
        self.epitaphs.push(last.until(Timestamp::NEVER), key.into(), []);
        self.delete(Table::Heads, &scan_key);
        Ok(())
    }

    pub fn note_ending(&mut self, key: Key<'_>, began: Timestamp, end: Timestamp) {
        self.endings.push(end, key.into(), [began.0]);
    }

    pub fn delete_epitaph(&mut self, key: Key<'_>) {
        self.delete(Table::Retired, &scan_key_of(key));
    }

    /// A segment's listing, to be changed in this batch.
    pub fn listing(&mut self, id: SegmentId) -> Result<&mut Option<Listing>> {
        Ok(match self.listings.entry(id) {
            Entry::Occupied(changed) => changed.into_mut(),
            Entry::Vacant(unread) => unread.insert(self.disk.listing(id)?),
        })
    }

    pub fn add_segment(&mut self, segment: Segment) {
        self.listings.insert(segment.id, Some(Listing { segment, stubs: 0 }));
        self.tally.segments += 1;
        self.tally.segment_bytes += segment.bytes;
    }

    pub fn remove_segment(&mut self, id: SegmentId) -> Result<()> {
        if let Some(Listing { segment, .. }) = self.listing(id)?.take() {
            self.tally.segments -= 1;
            self.tally.segment_bytes -= segment.bytes;
        }
        Ok(())
    }

    pub fn file(&mut self, lane: Lane, time: Timestamp, block: &[u8]) {
        self.put(
            Table::Timeline,
            &Filing { time, serial: self.tally.next_serial }.key(lane),
            block,
        );
        self.tally.next_serial += 1;
        self.tally.history_bytes += block.len() as u64;
    }

    /// Leaves only these notes in a block.
    pub fn trim_block(&mut self, lane: Lane, filing: Filing, block: &[u8], kept: &[Note<'_>]) {
        self.tally.discard(block.len() as u64);
        if kept.is_empty() {
            return self.delete(Table::Timeline, &filing.key(lane));
        }
        let trimmed = Notes::encode(kept);
        self.tally.history_bytes += trimmed.len() as u64;
        self.put(Table::Timeline, &filing.key(lane), &trimmed);
    }

    /// Commits, with its notes [filed](Self::file_notes) under `time`.
    pub fn commit_under(mut self, time: Timestamp) -> Result<()> {
        self.file_notes(time);
        self.commit()
    }

    /// Files the notes of new pieces and epitaphs under `time`. That must be at or after their
    /// ends, and later than any watermark that collection has set out to reach.
    pub fn file_notes(&mut self, time: Timestamp) {
        let notes = [&mut self.runs, &mut self.stubs, &mut self.epitaphs, &mut self.endings]
            .map(std::mem::take);
        for (lane, notes) in
            [Lane::Runs, Lane::Stubs, Lane::Epitaphs, Lane::Endings].into_iter().zip(notes)
        {
            notes.blocks.iter().for_each(|(_, block)| self.file(lane, time, block));
        }
    }

    pub fn commit(self) -> Result<()> {
        let (disk, (writes, tally)) = (self.disk, self.into_writes());
        disk.write(writes)?;
        *disk.tally.lock() = tally;
        Ok(())
    }

    pub(super) fn into_writes(mut self) -> (WriteBatch, Tally) {
        for (id, listing) in std::mem::take(&mut self.listings) {
            match listing {
                Some(listing) => self.put(Table::Segments, &Listing::key(id), &listing.encode()),
                None => self.delete(Table::Segments, &Listing::key(id)),
            }
        }
        if self.tally != self.disk.tally() {
            self.put(Table::State, Tally::KEY, &self.tally.encode());
        }
        (self.writes, self.tally)
    }
}

pub fn piece_bytes(chain: ChainId<'_>, piece: &[u8]) -> u64 {
    (chain.key.name.len() + chain.member.len() + piece.len()) as u64
}
