//! A queue of bytes in a temporary file, between the task that receives them and the thread that
//! parses them. While a snapshot is being loaded, it holds all that the source has written since.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::{Condvar, Mutex};

use crate::cli::import::file::temporary_file;

/// At this size the file takes no more until it has been read. The source then buffers in its turn.
const MAX_BYTES: u64 = 16 << 30;
/// A file that has been read to its end keeps this much of its space.
const KEPT_BYTES: u64 = 16 << 20;

struct Shared {
    file: File,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    written: u64,
    read: u64,
    is_closed: bool,
}

/// Dropping it ends the queue, once that has been read.
pub struct SpoolWriter(Arc<Shared>);

pub struct SpoolReader(Arc<Shared>);

pub fn spool() -> Result<(SpoolWriter, SpoolReader)> {
    let shared = Arc::new(Shared {
        file: temporary_file()?,
        state: Mutex::default(),
        changed: Condvar::new(),
    });
    Ok((SpoolWriter(shared.clone()), SpoolReader(shared)))
}

impl SpoolWriter {
    pub fn is_full(&self) -> bool {
        self.0.state.lock().written >= MAX_BYTES
    }

    pub fn write(&self, bytes: &[u8]) -> Result<()> {
        let mut state = self.0.state.lock();
        let written = self.0.file.write_all_at(bytes, state.written);
        written.context("the source's writes cannot be stored in TMPDIR")?;
        state.written += bytes.len() as u64;
        self.0.changed.notify_one();
        Ok(())
    }
}

impl Drop for SpoolWriter {
    fn drop(&mut self) {
        self.0.state.lock().is_closed = true;
        self.0.changed.notify_one();
    }
}

impl SpoolReader {
    pub fn is_empty(&self) -> bool {
        self.0.state.lock().written == 0
    }
}

impl Read for SpoolReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut state = self.0.state.lock();
        self.0.changed.wait_while(&mut state, |state| state.written == 0 && !state.is_closed);
        let count = (state.written - state.read).min(buffer.len() as u64) as usize;
        self.0.file.read_exact_at(&mut buffer[..count], state.read)?;
        state.read += count as u64;
        if state.read == state.written {
            if state.written > KEPT_BYTES {
                self.0.file.set_len(KEPT_BYTES)?;
            }
            (state.read, state.written) = (0, 0);
        }
        Ok(count)
    }
}
