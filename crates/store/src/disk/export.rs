//! Exports and imports a snapshot of a whole store as a stream of chunks.
//!
//! The stream is independent of RocksDB's files, and a chunk always ends between two records.
//!
//! ```text
//! format: varint | (table: u8 | key: bytes | value: bytes)* | 0xff | BLAKE3 of all before it
//! ```

use std::ops::ControlFlow;
use std::path::Path;

use rocksdb::{DBRawIterator, IteratorMode, ReadOptions, Snapshot};

use super::Disk;
use super::layout::{ManifestEntry, StoreState, Table};
use crate::model::encoding::{Decoder, put_bytes, put_varint};
use crate::model::{Error, Result, Segment, Timestamp};
use crate::options::StoreOptions;

/// The newest format. It differs from format 1 only in what the caller's state may hold.
const FORMAT: u64 = 2;
const END: u8 = 0xff;
const CHUNK_BYTES: usize = 512 << 10;

/// A consistent snapshot of the store as of the last write-behind batch that was written.
pub struct Export<'a> {
    disk: &'a Disk,
    snapshot: Snapshot<'a>,
    format: u64,
}

impl<'a> Export<'a> {
    pub(crate) fn new(disk: &'a Disk) -> Self {
        Self { disk, snapshot: disk.snapshot(), format: 1 }
    }
    /// Labels the stream as format 2, which release 0.1.0 refuses to import. Use it if that release
    /// would misread the caller's saved state.
    pub fn use_format_2(&mut self) {
        self.format = FORMAT;
    }

    /// Returns the caller's state that was saved with these versions.
    pub fn saved_state(&self) -> Result<Option<Vec<u8>>> {
        let state = self.snapshot.get(StoreState::KEY)?;
        state.map(|bytes| Ok(StoreState::decode(&bytes)?.caller_state)).transpose()
    }

    /// Returns the log time of the snapshot.
    pub fn time(&self) -> Result<Timestamp> {
        let state = self.snapshot.get(StoreState::KEY)?;
        state.map_or(Ok(Timestamp::ZERO), |bytes| Ok(StoreState::decode(&bytes)?.time))
    }

    /// Returns the archive's manifest, oldest first. The stream holds only archive pointers for the
    /// versions in these segments.
    pub fn segments(&self) -> Result<Vec<Segment>> {
        let manifest_entries =
            self.snapshot.iterator_cf(self.disk.table(Table::Segments)?, IteratorMode::Start);
        manifest_entries
            .map(|manifest_entry| Ok(ManifestEntry::decode(&manifest_entry?.1)?.segment))
            .collect()
    }

    /// Passes each chunk to `send`, until the stream ends or `send` breaks.
    pub fn stream(&self, mut send: impl FnMut(Vec<u8>) -> ControlFlow<()>) -> Result<()> {
        for chunk in self.chunks() {
            if send(chunk?).is_break() {
                break;
            }
        }
        Ok(())
    }

    /// Returns the stream's chunks, each of which is read when it is asked for. An error ends it.
    pub fn chunks(&self) -> impl Iterator<Item = Result<Vec<u8>>> + Send {
        let checksum = blake3::Hasher::new();
        let mut cursor =
            Some(Cursor { export: self, tables: &Table::ALL, records: None, checksum });
        std::iter::from_fn(move || {
            let chunk = cursor.as_mut()?.next_chunk();
            cursor.take_if(|cursor| cursor.tables.is_empty() || chunk.is_err());
            Some(chunk)
        })
    }
}

/// How far the stream of an [`Export`] has been read.
struct Cursor<'a> {
    export: &'a Export<'a>,
    /// The tables that have not been read to their end.
    tables: &'static [Table],
    /// The position in the first of those, once it has been opened.
    records: Option<DBRawIterator<'a>>,
    checksum: blake3::Hasher,
}

impl Cursor<'_> {
    fn next_chunk(&mut self) -> Result<Vec<u8>> {
        let (Export { disk, snapshot, format }, mut chunk) = (self.export, Vec::new());
        if self.checksum.count() == 0 {
            put_varint(&mut chunk, *format);
        }
        while let [table, later_tables @ ..] = self.tables {
            let family = disk.table(*table)?;
            let records = self.records.get_or_insert_with(|| {
                let mut options = ReadOptions::default();
                options.fill_cache(false);
                let mut records = snapshot.raw_iterator_cf_opt(family, options);
                records.seek_to_first();
                records
            });
            while let Some((key, value)) = records.item() {
                chunk.push(*table as u8);
                put_bytes(&mut chunk, key);
                put_bytes(&mut chunk, value);
                records.next();
                if chunk.len() >= CHUNK_BYTES {
                    self.checksum.update(&chunk);
                    return Ok(chunk);
                }
            }
            records.status()?;
            (self.tables, self.records) = (later_tables, None);
        }
        chunk.push(END);
        let checksum = self.checksum.update(&chunk).finalize();
        chunk.extend(checksum.as_bytes());
        Ok(chunk)
    }
}

/// Builds a store's directory from the chunks of an [`Export`].
pub struct Import {
    disk: Disk,
    checksum: blake3::Hasher,
    complete: bool,
}

impl Import {
    /// Starts an import into `dir`, which must not hold a store.
    pub fn create(dir: &Path, memory_bytes: usize) -> Result<Self> {
        Self::create_with(dir, StoreOptions::new(memory_bytes))
    }

    /// Like [`Import::create`], with all the options.
    pub fn create_with(dir: &Path, options: StoreOptions) -> Result<Self> {
        let disk = Disk::open(dir, options)?;
        Ok(Self { disk, checksum: blake3::Hasher::new(), complete: false })
    }

    /// Adds the stream's next chunk.
    pub fn add(&mut self, chunk: &[u8]) -> Result<()> {
        if self.complete {
            return Err(Error::Damaged("a snapshot goes on after its end"));
        }
        let mut fields = Decoder(chunk);
        if self.checksum.count() == 0 {
            Error::check_format("the snapshot", fields.varint()?, FORMAT)?;
        }
        let mut batch = self.disk.batch(chunk.len())?;
        while !fields.is_empty() && !self.complete {
            match fields.byte()? {
                END => self.complete = true,
                number => {
                    let table = Table::ALL.get(usize::from(number));
                    let table = *table.ok_or(Error::Damaged("a snapshot has an unknown table"))?;
                    batch.put(table, fields.bytes()?, fields.bytes()?);
                }
            }
        }
        self.checksum.update(&chunk[..chunk.len() - fields.0.len()]);
        if self.complete && self.checksum.finalize() != *fields.0 {
            self.complete = false;
            return Err(Error::Damaged("a snapshot does not match its checksum"));
        }
        batch.commit()
    }

    /// Makes the directory durable and ready for [`Store::open`](crate::Store::open).
    pub fn finish(self) -> Result<()> {
        if !self.complete {
            return Err(Error::Damaged("a snapshot ends too early"));
        }
        self.disk.sync()
    }
}
