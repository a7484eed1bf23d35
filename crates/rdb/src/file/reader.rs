//! Reads a file from start to end, with one record in memory at a time.

use std::io::{self, Read};

use super::Checksum;
use super::record::{self, Decoded, Record};
use crate::Error;
use crate::format::Dialect;
use crate::read::Reader;

const HEADER_BYTES: usize = 9;
const READ_BYTES: usize = 1 << 20;
/// Earlier versions have no checksum.
const OLDEST_VERSION: u16 = 5;
/// A decoded value may take this many times as much memory as its record.
const EXPANSION: usize = 4;

/// Why a file could not be read.
#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is not an RDB file{0}")]
    OtherFormat(&'static str),
    #[error(
        "its RDB version is {0}, but only those of Redis 6 to 8.8 and Valkey 7 to 9.1 are known"
    )]
    Version(u16),
    #[error("it is truncated, or a length in it is damaged: it ends too early, after {0} bytes")]
    Truncated(u64),
    #[error("it is damaged: its checksum does not match its contents")]
    Checksum,
    #[error(
        "it has more bytes after its end, as an append-only file does; use SAVE to make a dump"
    )]
    TrailingBytes,
    #[error("{}the record at byte {at}{} cannot be read: {}", damaged(.error), of_key(.key), .error.cause())]
    Record { at: u64, key: Option<Vec<u8>>, error: Error },
}

fn damaged(error: &Error) -> &'static str {
    if let Error::Malformed(_) = error { "it is damaged: " } else { "" }
}

fn of_key(key: &Option<Vec<u8>>) -> String {
    let quoted =
        |key: &Vec<u8>| format!(", of the key '{}',", key[..key.len().min(200)].escape_ascii());
    key.as_ref().map(quoted).unwrap_or_default()
}

/// Reads a file's records. Damage may be noticed only at the end, so a caller that must not act on a
/// damaged file reads it twice.
pub struct FileReader<R> {
    source: R,
    max_record_bytes: usize,
    buffer: Vec<u8>,
    /// How much of the buffer has been decoded.
    used: usize,
    /// The size and the checksum of what precedes the buffer.
    earlier: (u64, Checksum),
    dialect: Dialect,
    db: u64,
    /// The database that is selected at the start of the replication stream which follows the file.
    pub stream_db: u64,
}

impl<R: Read> FileReader<R> {
    pub fn open(source: R, max_record_bytes: usize) -> Result<Self, FileError> {
        let (buffer, used, earlier, db, stream_db) = Default::default();
        let dialect = Dialect::Redis;
        let mut file =
            Self { source, max_record_bytes, buffer, used, earlier, dialect, db, stream_db };
        file.read_more()?;
        let header = &file.buffer[..file.buffer.len().min(HEADER_BYTES)];
        let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"));
        let version = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
        let version = match (version, header) {
            (_, []) => return Err(FileError::OtherFormat(": it is empty")),
            (_, [0x1f, 0x8b, ..]) => return Err(FileError::OtherFormat(": unpack it with gunzip")),
            _ if digits.is_some() && header.len() < HEADER_BYTES => return Err(file.truncated()),
            (version, _) => version.ok_or(FileError::OtherFormat(""))?,
        };
        let dialect = Dialect::of(version).filter(|_| version >= OLDEST_VERSION);
        (file.dialect, file.used) = (dialect.ok_or(FileError::Version(version))?, HEADER_BYTES);
        Ok(file)
    }

    /// Returns how many bytes have been decoded.
    pub fn position(&self) -> u64 {
        self.earlier.0 + self.used as u64
    }

    /// Returns `None` at the end of a sound file. It must not be called after that.
    pub fn next_record(&mut self) -> Result<Option<Record>, FileError> {
        loop {
            let (unused, mut key) = (&self.buffer[self.used..], None);
            let mut reader = Reader::new(unused, self.max_record_bytes.saturating_mul(EXPANSION));
            let decoded = match record::decode(&mut reader, (self.dialect, self.db), &mut key) {
                Ok(decoded) => decoded,
                Err(_) if reader.input.has_run_out && unused.len() < self.max_record_bytes => {
                    self.read_more()?.then_some(()).ok_or_else(|| self.truncated())?;
                    continue;
                }
                Err(error) => {
                    let error = if reader.input.has_run_out { Error::TooLarge } else { error };
                    return Err(FileError::Record { at: self.position(), key, error });
                }
            };
            self.used = self.buffer.len() - reader.input.rest().len();
            match decoded {
                Decoded::Record(record) => return Ok(Some(record)),
                Decoded::SelectDatabase(db) => self.db = db,
                Decoded::StreamDatabase(db) => self.stream_db = db,
                Decoded::Ignored => {}
                Decoded::End => return self.check_end().map(|()| None),
            }
        }
    }

    /// Drops what has been decoded, and at least doubles the rest, so that decoding a large record
    /// again after each read takes linear time. Returns false at the end of the file.
    fn read_more(&mut self) -> io::Result<bool> {
        self.earlier.0 += self.used as u64;
        self.earlier.1.update(&self.buffer[..self.used]);
        self.buffer.drain(..std::mem::take(&mut self.used));
        let wanted = self.buffer.len().max(READ_BYTES.min(self.max_record_bytes));
        self.buffer.shrink_to(2 * wanted);
        Ok(self.source.by_ref().take(wanted as u64).read_to_end(&mut self.buffer)? > 0)
    }

    fn truncated(&self) -> FileError {
        FileError::Truncated(self.earlier.0 + self.buffer.len() as u64)
    }

    fn check_end(&mut self) -> Result<(), FileError> {
        self.read_more()?;
        match self.buffer.split_first_chunk() {
            None => Err(self.truncated()),
            // A server with `rdbchecksum no` writes zeros.
            Some((stored, _)) if ![[0; 8], self.earlier.1.bytes()].contains(stored) => {
                Err(FileError::Checksum)
            }
            Some((_, [])) => Ok(()),
            Some(_) => Err(FileError::TrailingBytes),
        }
    }
}
