//! The end of the log, where frames are appended.

use std::sync::Arc;

use asofkv_proto::internal::{LogRecord, log_record::Record};
use asofkv_replication::{BATCH_BYTES, Result};

use super::contents::Location;
use super::directory::FILE_BYTES;
use super::file::{LogFile, failed};
use super::frame::{self, Header};

/// Writes end on a multiple of this, so that the kernel never reads a page only to overwrite it.
const PAGE_BYTES: u64 = 4 << 10;
/// A small write that extends its file extends it by this many more zeroes. The writes that follow
/// then change no metadata, which makes their fsyncs about twice as fast.
const PREALLOCATED_BYTES: u64 = 256 << 10;
/// After a larger write, the zeroes would cost more than they save.
const SMALL_WRITE_BYTES: u64 = 32 << 10;
/// How much memory the buffer keeps between writes.
const BUFFER_BYTES: usize = 2 * BATCH_BYTES;

pub struct Tail {
    pub file: Arc<LogFile>,
    /// Where the next frame starts.
    offset: u64,
    /// The size of the file, which may have zeroes or stale frames after `offset`.
    file_bytes: u64,
    /// The number of the last frame that was written.
    pub sequence: u64,
    /// The number of the last frame that is durable.
    synced: u64,
    /// Nothing more may be written, because it is not known what the disk holds.
    pub has_failed: bool,
    buffer: Vec<u8>,
}

impl Tail {
    /// Continues a file at `offset`. Every frame before that must be durable by the next append.
    pub fn new(file: Arc<LogFile>, offset: u64, sequence: u64) -> Result<Self> {
        let file_bytes = file.len()?;
        let (has_failed, buffer) = Default::default();
        Ok(Self { file, offset, file_bytes, sequence, synced: sequence, has_failed, buffer })
    }

    pub fn is_full(&self) -> bool {
        self.offset >= FILE_BYTES
    }

    /// Writes a frame for each record, and returns the records with their locations. If it fails,
    /// the next call writes over whatever reached the file.
    pub fn append(
        &mut self,
        records: impl Iterator<Item = Record>,
    ) -> Result<Vec<(Record, Location)>> {
        let mut written = Vec::new();
        self.buffer.clear();
        for (record, sequence) in records.zip(self.sequence + 1..) {
            let (start, record) = (self.buffer.len(), LogRecord { record: Some(record) });
            let header = Header { salt: self.file.salt, sequence, synced: self.synced };
            frame::encode(header, &record, &mut self.buffer);
            let (offset, bytes) = (self.offset + start as u64, self.buffer.len() - start);
            let location = Location { file: self.file.clone(), offset, bytes };
            written.extend(record.record.map(|record| (record, location)));
        }
        self.write_buffer()?;
        self.sequence += written.len() as u64;
        Ok(written)
    }

    pub fn sync(&mut self) -> Result<()> {
        if self.synced < self.sequence {
            self.file.sync()?;
            self.mark_synced();
        }
        Ok(())
    }

    /// Ends the file after its last complete write, durably. A write that was torn, or that found
    /// the disk full, can leave intact frames, whose numbers are about to be used again.
    pub fn cut_off_unfinished_write(&mut self) -> Result<()> {
        self.file.handle.set_len(self.offset).map_err(failed(&self.file.path))?;
        self.file_bytes = self.offset;
        self.file.sync().map(|()| self.mark_synced())
    }

    /// Records that no reader will see later frames unless all the earlier ones are durable.
    pub fn mark_synced(&mut self) {
        self.synced = self.sequence;
    }

    fn write_buffer(&mut self) -> Result<()> {
        let end = self.offset + self.buffer.len() as u64;
        let preallocates = end > self.file_bytes && end - self.offset <= SMALL_WRITE_BYTES;
        let padded_end =
            end.next_multiple_of(PAGE_BYTES) + if preallocates { PREALLOCATED_BYTES } else { 0 };
        self.buffer.resize((padded_end - self.offset) as usize, 0);
        match self.file.write_at(&self.buffer, self.offset) {
            Ok(()) => self.file_bytes = self.file_bytes.max(padded_end),
            Err(cause) if cause.is_lack_of_space() => {
                self.file.write_at(&self.buffer[..(end - self.offset) as usize], self.offset)?;
            }
            Err(cause) => return Err(cause),
        }
        self.offset = end;
        self.buffer.clear();
        self.buffer.shrink_to(BUFFER_BYTES);
        Ok(())
    }
}
