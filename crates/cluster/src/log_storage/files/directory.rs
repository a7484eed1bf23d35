//! The files in the log's directory: those that are in use, and the spares that wait to be reused.
//!
//! Overwriting an old file is faster than extending a new one, because its fsync has no metadata to
//! write. A file has the name `N.raft` while it is part of the log, and `N.spare` before and after.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use asofkv_replication::Result;
use parking_lot::Mutex;

use super::file::{LogFile, failed, sync_failed};

const IN_USE: &str = "raft";
const SPARE: &str = "spare";

/// Once a file holds this much, the next write starts a new one.
pub const FILE_BYTES: u64 = 16 << 20;

pub struct Directory {
    path: PathBuf,
    /// The files of the log, oldest first. The last is being written.
    in_use: Mutex<VecDeque<Arc<LogFile>>>,
    /// Each spare's path and size.
    spares: Mutex<Vec<(PathBuf, u64)>>,
}

pub fn has_log_files(dir: &Path) -> Result<bool> {
    Ok(dir.try_exists().map_err(failed(dir))? && !numbered(dir, IN_USE)?.is_empty())
}

/// Returns the files that have this extension, with their numbers, in ascending order.
fn numbered(dir: &Path, extension: &str) -> Result<Vec<(u64, PathBuf)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir).map_err(failed(dir))? {
        let path = entry.map_err(failed(dir))?.path();
        let number = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok());
        let number = number.filter(|_| path.extension().is_some_and(|end| end == extension));
        files.extend(number.map(|number| (number, path)));
    }
    files.sort();
    Ok(files)
}

impl Directory {
    pub fn new(path: &Path) -> Self {
        Self { path: path.to_owned(), in_use: Mutex::default(), spares: Mutex::default() }
    }

    /// Lists the log's files as they are on disk, oldest first.
    pub fn list(&self) -> Result<Vec<(u64, PathBuf)>> {
        numbered(&self.path, IN_USE)
    }

    /// Takes over the files that recovery has accepted, and deletes any others, newest first.
    pub fn keep_only(&self, files: Vec<Arc<LogFile>>) -> Result<()> {
        let last = files.last().map(|file| file.number);
        let later = self.list()?.into_iter().filter(|(number, _)| Some(*number) > last);
        for (_, path) in later.rev().chain(numbered(&self.path, SPARE)?) {
            fs::remove_file(&path).map_err(failed(&path))?;
        }
        *self.in_use.lock() = files.into();
        self.sync()
    }

    /// Adds a file to the log. It appears only once everything that `fill` wrote to it is durable.
    pub fn add<T>(&self, number: u64, fill: impl FnOnce(&Arc<LogFile>) -> Result<T>) -> Result<T> {
        let path = self.path.join(format!("{number:010}.{IN_USE}"));
        let spare = self.spares.lock().pop();
        let spare = spare.map_or_else(|| path.with_extension(SPARE), |(spare, _)| spare);
        let mut options = File::options();
        let handle = options.read(true).write(true).create(true).truncate(false).open(&spare);
        let handle = handle.map_err(failed(&spare))?;
        let file = Arc::new(LogFile { number, path, handle, salt: rand::random() });
        let filled = fill(&file).and_then(|filled| {
            file.sync()?;
            fs::rename(&spare, &file.path).map_err(failed(&spare)).map(|()| filled)
        });
        let filled = filled.inspect_err(|_| drop(fs::remove_file(&spare)))?;
        self.sync()?;
        self.in_use.lock().push_back(file);
        Ok(filled)
    }

    /// Turns the oldest files into spares, as far as no entry and no reader refers to them. Only
    /// one thread at a time may call this.
    pub fn release_unused(&self) -> Result<()> {
        let oldest_unused =
            || self.in_use.lock().front().filter(|file| Arc::strong_count(file) == 1).cloned();
        while let Some(file) = oldest_unused() {
            let (spare, bytes) = (file.path.with_extension(SPARE), file.len()?);
            // Renaming can need space, and a file of an unusual size is not worth keeping.
            let is_kept = (FILE_BYTES..2 * FILE_BYTES).contains(&bytes)
                && fs::rename(&file.path, &spare).is_ok();
            if !is_kept {
                fs::remove_file(&file.path).map_err(failed(&file.path))?;
            }
            self.in_use.lock().pop_front();
            // After a crash, the log must have no gap, and no file that has been written over.
            self.sync()?;
            self.spares.lock().extend(is_kept.then_some((spare, bytes)));
        }
        Ok(())
    }

    /// Deletes spares until all the files take at most `limit` bytes. Returns whether they do.
    pub fn shrink_to(&self, limit: u64) -> Result<bool> {
        let in_use = self.in_use.lock().clone();
        let mut bytes = in_use.iter().map(|file| file.len()).sum::<Result<u64>>()?;
        bytes += self.spares.lock().iter().map(|(_, bytes)| bytes).sum::<u64>();
        while bytes > limit {
            let Some((spare, spare_bytes)) = self.spares.lock().pop() else { return Ok(false) };
            fs::remove_file(&spare).map_err(failed(&spare))?;
            bytes = bytes.saturating_sub(spare_bytes);
        }
        Ok(true)
    }

    fn sync(&self) -> Result<()> {
        File::open(&self.path).and_then(|dir| dir.sync_all()).map_err(sync_failed(&self.path))
    }
}
