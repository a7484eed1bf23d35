use std::ops::{ControlFlow, Range};

use rocksdb::{DBRawIterator, Direction, IteratorMode, ReadOptions};

use super::layout::{COLLECTED, decode_scan_key, scan_key, scan_key_of};
use super::{ChainId, Disk, Epitaph, Filing, Lane, Listing, Piece, State, Table};
use crate::encoding::Decoder;
use crate::{Db, Key, OwnedKey, Result, ScanPosition, SegmentId, Timestamp, Watermarks};

impl Disk {
    pub fn state(&self) -> Result<Option<State>> {
        self.db.get_pinned(State::KEY)?.map(|bytes| State::decode(&bytes)).transpose()
    }

    pub fn collected(&self) -> Result<Watermarks> {
        Watermarks::decode(self.db.get_pinned(COLLECTED)?.as_deref().unwrap_or_default())
    }

    /// Visits the resident keys at these positions, each with the run that holds its head.
    pub fn for_each_head(
        &self,
        db: Db,
        positions: Range<ScanPosition>,
        mut visit: impl FnMut(ScanPosition, OwnedKey, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let (mut options, nameless) = (read_once(), Key::new(db, b""));
        options.set_iterate_range(
            scan_key(positions.start, nameless)..scan_key(positions.end, nameless),
        );
        let mut heads = self.db.raw_iterator_cf_opt(self.table(Table::Heads)?, options);
        heads.seek_to_first();
        while let Some((key, run)) = heads.item() {
            let (position, key) = decode_scan_key(key)?;
            visit(position, key, run)?;
            heads.next();
        }
        Ok(heads.status()?)
    }

    pub fn head(&self, key: Key<'_>) -> Result<Option<Vec<u8>>> {
        Ok(self.db.get_cf(self.table(Table::Heads)?, scan_key_of(key))?)
    }

    pub fn epitaph(&self, key: Key<'_>) -> Result<Option<Epitaph>> {
        let bytes = self.db.get_pinned_cf(self.table(Table::Retired)?, scan_key_of(key))?;
        bytes.map(|bytes| Epitaph::decode(&bytes)).transpose()
    }

    /// The keys of `db` that have an epitaph, in scan order.
    pub fn retired(
        &self,
        db: Db,
        from: ScanPosition,
    ) -> Result<impl Iterator<Item = Result<(ScanPosition, OwnedKey)>>> {
        let mut options = ReadOptions::default();
        options.set_iterate_upper_bound([db.number() + 1]);
        let start = scan_key(from, Key::new(db, b""));
        let mode = IteratorMode::From(&start, Direction::Forward);
        let epitaphs = self.db.iterator_cf_opt(self.table(Table::Retired)?, options, mode);
        Ok(epitaphs.map(|epitaph| decode_scan_key(&epitaph?.0)))
    }

    /// The keys that have a head or an epitaph, from one on, in the order of their bytes.
    pub fn names(
        &self,
        from: &OwnedKey,
        prefix: &OwnedKey,
    ) -> Result<impl Iterator<Item = Result<OwnedKey>> + use<'_>> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(rocksdb::PrefixRange(prefix.as_bytes()));
        let mode = IteratorMode::From(from.as_bytes(), Direction::Forward);
        Ok(self.db.iterator_cf_opt(self.table(Table::Names)?, options, mode).map(|name| {
            let (name, _) = name?;
            let mut fields = Decoder(&name);
            Ok(Key::new(Db::decode(fields.byte()?)?, fields.0).into())
        }))
    }

    pub fn piece(&self, chain: ChainId<'_>, until: Timestamp) -> Result<Option<Vec<u8>>> {
        Ok(self.db.get_cf(self.table(Table::Versions)?, Piece::key(chain, until))?)
    }

    /// Visits the pieces that end after `after`, oldest first, each with its end.
    pub fn pieces_after<T>(
        &self,
        chain: ChainId<'_>,
        after: Timestamp,
        mut visit: impl FnMut(Timestamp, &[u8]) -> Result<ControlFlow<T>>,
    ) -> Result<Option<T>> {
        let mut pieces = self.pieces(chain, after)?;
        pieces.seek_to_first();
        while let Some((place, piece)) = pieces.item() {
            if let ControlFlow::Break(found) = visit(Piece::until(place)?, piece)? {
                return Ok(Some(found));
            }
            pieces.next();
        }
        Ok(pieces.status().map(|()| None)?)
    }

    /// Visits the pieces that end after `after` and start by `through`, newest first.
    pub fn pieces_back(
        &self,
        key: Key<'_>,
        after: Timestamp,
        through: Timestamp,
        mut visit: impl FnMut(Piece<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut pieces = self.pieces(key.into(), after)?;
        pieces.seek(Piece::key(key.into(), through.next()));
        if !pieces.valid() {
            pieces.status()?;
            pieces.seek_to_last();
        }
        while let Some(piece) = pieces.value().map(Piece::decode).transpose()? {
            if piece.starts_at() <= through && visit(piece)?.is_break() {
                return Ok(());
            }
            pieces.prev();
        }
        Ok(pieces.status()?)
    }

    /// The bounds also keep the iterator from wading through what was collected.
    fn pieces(&self, chain: ChainId<'_>, after: Timestamp) -> Result<DBRawIterator<'_>> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(
            Piece::key(chain, after.next())..Piece::key(chain, Timestamp::NEVER),
        );
        Ok(self.db.raw_iterator_cf_opt(self.table(Table::Versions)?, options))
    }

    /// A lane's blocks of notes, from a place on, that are filed at or before `through`.
    pub fn blocks(
        &self,
        lane: Lane,
        from: Filing,
        through: Timestamp,
    ) -> Result<impl Iterator<Item = Result<(Filing, Box<[u8]>)>>> {
        let (mut options, start) = (read_once(), from.key(lane));
        options.set_iterate_upper_bound(Filing::first_after(through).max(from).key(lane));
        let mode = IteratorMode::From(&start, Direction::Forward);
        let blocks = self.db.iterator_cf_opt(self.table(Table::Timeline)?, options, mode);
        Ok(blocks.map(|block| {
            let (key, block) = block?;
            Ok((Filing::decode(&key)?, block))
        }))
    }

    pub fn listing(&self, id: SegmentId) -> Result<Option<Listing>> {
        let bytes = self.db.get_pinned_cf(self.table(Table::Segments)?, Listing::key(id))?;
        bytes.map(|bytes| Listing::decode(&bytes)).transpose()
    }

    pub fn listings(&self, from: SegmentId) -> Result<impl Iterator<Item = Result<Listing>>> {
        let start = Listing::key(from);
        let mode = IteratorMode::From(&start, Direction::Forward);
        let listings = self.db.iterator_cf(self.table(Table::Segments)?, mode);
        Ok(listings.map(|listing| Listing::decode(&listing?.1)))
    }
}

/// Moves on to the first record at or after a place. A few steps cost less than a seek, which asks every file.
pub fn advance(records: &mut DBRawIterator<'_>, place: &[u8]) {
    const STEPS: usize = 8;
    for _ in 0..STEPS {
        if records.key().is_none_or(|key| key >= place) {
            return;
        }
        records.next();
    }
    if records.valid() {
        records.seek(place);
    }
}

pub(super) fn read_once() -> ReadOptions {
    let mut options = ReadOptions::default();
    options.fill_cache(false);
    options
}
