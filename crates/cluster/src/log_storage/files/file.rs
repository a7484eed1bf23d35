//! One log file, and the reads, writes and syncs of it.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use asofkv_proto::internal::log_record::Record;
use asofkv_replication::{Error, Result};

use super::frame;

pub struct LogFile {
    pub number: u64,
    pub path: PathBuf,
    pub handle: File,
    /// The salt of every frame that belongs to this use of the file.
    pub salt: u64,
}

impl LogFile {
    pub fn len(&self) -> Result<u64> {
        Ok(self.handle.metadata().map_err(failed(&self.path))?.len())
    }

    pub fn write_at(&self, bytes: &[u8], offset: u64) -> Result<()> {
        self.handle.write_all_at(bytes, offset).map_err(failed(&self.path))
    }

    pub fn sync(&self) -> Result<()> {
        self.handle.sync_data().map_err(sync_failed(&self.path))
    }

    /// Reads the record of a frame that is known to have been written.
    pub fn read_record(&self, offset: u64, bytes: usize) -> Result<Record> {
        let mut frame = vec![0; bytes];
        self.handle.read_exact_at(&mut frame, offset).map_err(read_failed(&self.path))?;
        if frame::verify(&frame).is_none_or(|header| header.salt != self.salt) {
            let cause = format!("byte {offset} of {} starts a damaged record", self.path.display());
            return Err(Error::Log { cause, is_lack_of_space: false, is_damage: true });
        }
        frame::decode(frame.into())
    }
}

/// Returns a function that turns an I/O error into the log's error, for use with `map_err`.
pub fn failed(path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| log_error(path, &cause, cause.kind() == ErrorKind::StorageFull, false)
}

/// A failed sync is never repeated, even for lack of space. The kernel may have dropped the pages
/// that it could not write, and a second sync would then succeed without them.
pub fn sync_failed(path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| log_error(path, &cause, false, false)
}

/// An unreadable sector or a shortened file counts as damage.
pub fn read_failed(path: &Path) -> impl Fn(io::Error) -> Error {
    move |cause| {
        let is_unreadable = cause.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error());
        log_error(path, &cause, false, is_unreadable || cause.kind() == ErrorKind::UnexpectedEof)
    }
}

fn log_error(path: &Path, cause: &io::Error, is_lack_of_space: bool, is_damage: bool) -> Error {
    Error::Log { cause: format!("{}: {cause}", path.display()), is_lack_of_space, is_damage }
}
