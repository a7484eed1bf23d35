//! Reads the log's files at startup, and tells a torn last write from damage.
//!
//! A crash can leave the last write incomplete, with any of its pages missing. That write was never
//! acknowledged, so the log simply ends at its first bad frame. But a bad frame is damage if a later
//! one says that it had been synced, or if the next file does not continue from the frame before.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::path::PathBuf;
use std::sync::Arc;

use asofkv_replication::{BATCH_BYTES, Error, MESSAGE_BYTES, Result};

use super::contents::{Contents, Location};
use super::file::{LogFile, failed, read_failed};
use super::frame::{self, HEADER_BYTES, Header};

/// How far after a bad frame the search for later ones goes. No group of writes is this large.
const SEARCHED_BYTES: u64 = 2 * MESSAGE_BYTES as u64;

/// The log up to its first bad frame.
#[derive(Default)]
pub struct Recovered {
    pub contents: Contents,
    pub files: Vec<Arc<LogFile>>,
    /// Where the last good frame ends, in the last of `files`.
    pub end: u64,
    /// The number of that frame.
    pub sequence: u64,
    /// This is set if writes that had been synced follow the bad frame.
    pub damage: Option<Error>,
}

/// Reads the files, which are given with their numbers, oldest first. It changes none of them.
pub fn recover(paths: Vec<(u64, PathBuf)>) -> Result<Recovered> {
    let mut log = Recovered::default();
    for (number, path) in paths {
        let handle = File::options().read(true).write(true).open(&path).map_err(failed(&path))?;
        let first = Frames::new(&handle).and_then(|mut frames| frames.next(None));
        let Some((first, _)) = first.map_err(read_failed(&path))? else {
            log.damage = Some(damaged_at(0, &path));
            return Ok(log);
        };
        if let Some(previous) = log.files.last()
            && Some(first.sequence) != log.sequence.checked_add(1)
        {
            log.damage = Some(match previous.number + 1 {
                next if next == number => damaged_at(log.end, &previous.path),
                next => Error::LostLog(format!("lacks its file number {next}")),
            });
            return Ok(log);
        }
        log.read_file(
            Arc::new(LogFile { number, path, handle, salt: first.salt }),
            first.sequence,
        )?;
    }
    if let Some(last) = log.files.last()
        && has_later_sync(last, log.end, log.sequence).map_err(read_failed(&last.path))?
    {
        log.damage = Some(damaged_at(log.end, &last.path));
    }
    Ok(log)
}

impl Recovered {
    fn read_file(&mut self, file: Arc<LogFile>, first_sequence: u64) -> Result<()> {
        let mut frames = Frames::new(&file.handle).map_err(read_failed(&file.path))?;
        self.end = 0;
        for sequence in first_sequence..u64::MAX {
            let frame = frames.next(Some(file.salt)).map_err(read_failed(&file.path))?;
            let Some((_, frame)) = frame.filter(|(header, _)| header.sequence == sequence) else {
                break;
            };
            let location = Location { file: file.clone(), offset: self.end, bytes: frame.len() };
            (self.end, self.sequence) = (self.end + frame.len() as u64, sequence);
            self.contents.apply(frame::decode(frame.into())?, location);
        }
        self.files.push(file);
        Ok(())
    }
}

/// Whether a frame after `offset` says that the log had been synced beyond `sequence`.
fn has_later_sync(file: &LogFile, offset: u64, sequence: u64) -> std::io::Result<bool> {
    let (mut handle, mut rest) = (&file.handle, Vec::new());
    handle.seek(SeekFrom::Start(offset))?;
    handle.take(SEARCHED_BYTES).read_to_end(&mut rest)?;
    Ok(frame::search(&rest, file.salt).any(|later| later.synced > sequence))
}

fn damaged_at(offset: u64, path: &std::path::Path) -> Error {
    Error::LostLog(format!(
        "is damaged at byte {offset} of {}, and later writes follow the damage",
        path.display()
    ))
}

/// Reads a file's frames from its start.
struct Frames<'a>(BufReader<&'a File>);

impl<'a> Frames<'a> {
    fn new(mut file: &'a File) -> std::io::Result<Self> {
        file.rewind().map(|()| Self(BufReader::with_capacity(BATCH_BYTES, file)))
    }

    /// Returns the next frame, unless it is incomplete or damaged, or has another salt.
    fn next(&mut self, salt: Option<u64>) -> std::io::Result<Option<(Header, Vec<u8>)>> {
        let mut bytes = Vec::new();
        self.0.by_ref().take(HEADER_BYTES as u64).read_to_end(&mut bytes)?;
        let Some((header, frame_bytes)) = frame::peek(&bytes) else { return Ok(None) };
        if salt.is_some_and(|salt| salt != header.salt) || frame_bytes > MESSAGE_BYTES {
            return Ok(None);
        }
        self.0.by_ref().take((frame_bytes - HEADER_BYTES) as u64).read_to_end(&mut bytes)?;
        Ok(frame::verify(&bytes).map(|header| (header, bytes)))
    }
}
