//! Imports an RDB file. It is read twice, so that nothing is written from a damaged one.

use std::fs::File;
use std::io::{self, Seek};
use std::path::Path;

use anyhow::{Context, Result};
use asofkv_commands::glob_matches;
use asofkv_rdb::{Entry, FileReader, Record};
use tokio::task::spawn_blocking;

use super::batches::Batches;
use super::loader::Loader;
use crate::cli::{escape, progress_bar};

/// The limit on one key in a file. Only one key is in memory at a time.
pub const RECORD_BYTES: usize = 1 << 30;

pub async fn import(path: &Path, pattern: Vec<u8>, loader: &Loader<'_, '_>) -> Result<()> {
    let is_wanted = move |entry: &Entry| glob_matches(&pattern, &entry.name);
    let dump = async { Dump::check(open(path)?, is_wanted).await }.await;
    let name = escape(path.as_os_str().as_encoded_bytes());
    let dump = dump.with_context(|| format!("nothing was imported from {name}"))?;
    loader.report.show_progress("Importing", Some(dump.keys));
    loader.load(dump.into_batches()).await
}

/// A pipe is copied to a temporary file, because it can be read only once.
fn open(path: &Path) -> Result<File> {
    let mut file = File::open(if path == "-" { Path::new("/dev/stdin") } else { path })?;
    if file.metadata()?.is_file() {
        return Ok(file);
    }
    let mut copy = temporary_file()?;
    io::copy(&mut file, &mut copy)?;
    Ok(copy)
}

/// The file has no name, so it goes away however the process ends.
pub fn temporary_file() -> Result<File> {
    tempfile::tempfile()
        .context("cannot create a temporary file; set TMPDIR to a directory with space")
}

/// A file that has been found to be sound.
pub struct Dump<F> {
    file: File,
    is_wanted: F,
    pub keys: u64,
    /// The database that is selected at the start of the replication stream which follows the file.
    pub stream_db: u64,
}

impl<F: Fn(&Entry) -> bool + Send + 'static> Dump<F> {
    pub async fn check(mut file: File, is_wanted: F) -> Result<Self> {
        let check = move || {
            file.rewind()?;
            let bar = progress_bar("Checking", Some(file.metadata()?.len()));
            let (mut reader, mut keys) = (FileReader::open(bar.wrap_read(&file), RECORD_BYTES)?, 0);
            while let Some(record) = reader.next_record()? {
                keys += u64::from(matches!(&record, Record::Key(entry) if is_wanted(entry)));
            }
            bar.finish_and_clear();
            let stream_db = reader.stream_db;
            Ok(Self { file, is_wanted, keys, stream_db })
        };
        spawn_blocking(check).await?
    }

    pub fn into_batches(mut self) -> Batches {
        Batches::from(move |batcher| {
            self.file.rewind()?;
            let mut reader = FileReader::open(self.file, RECORD_BYTES)?;
            while let Some(record) = reader.next_record().context("the file has changed")? {
                if !matches!(&record, Record::Key(entry) if !(self.is_wanted)(entry)) {
                    batcher.push(record)?;
                }
            }
            Ok(())
        })
    }
}
