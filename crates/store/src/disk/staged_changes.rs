//! Stores the pieces of [`Staging`] in the table of state.

use rocksdb::{IteratorMode, PrefixRange};

use super::Disk;
use super::batch::Batch;
use super::layout::Table;
use super::read::read_once;
use crate::memory::{StagedPiece, Staging};
use crate::model::encoding::Decoder;
use crate::model::{Error, Result};

/// A piece's RocksDB key is this, its part and its offset.
const PREFIX: &[u8] = b"staged:";
const BEYOND_PREFIX: &[u8] = b"staged;";

impl Batch<'_> {
    pub(crate) fn put_staged_piece(&mut self, StagedPiece { part, offset, bytes }: &StagedPiece) {
        self.put(
            Table::State,
            &[PREFIX, &part.to_be_bytes(), &offset.to_be_bytes()].concat(),
            bytes,
        );
    }

    pub fn delete_staged_pieces(&mut self) {
        self.delete_range(Table::State, PREFIX, BEYOND_PREFIX);
    }
}

impl Disk {
    pub(crate) fn staged_changes(&self) -> Result<Staging> {
        let (mut staging, mut options) = (Staging::default(), read_once());
        options.set_iterate_range(PrefixRange(PREFIX));
        for piece in self.db.iterator_opt(IteratorMode::Start, options) {
            let (key, bytes) = piece?;
            let mut fields = Decoder(&key[PREFIX.len()..]);
            let [part, offset] = [fields.array()?, fields.array()?].map(u64::from_be_bytes);
            if staging.append(part, &bytes)? != offset {
                return Err(Error::Damaged("some staged changes are missing"));
            }
        }
        Ok(staging)
    }
}
