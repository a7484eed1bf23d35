//! An output file that is replaced atomically, and only once its new contents are complete.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;

pub enum Destination {
    /// Used for the path `-`.
    StandardOutput(io::Stdout),
    /// A pipe or a device, which must not be replaced.
    Stream(File),
    Temporary(NamedTempFile, PathBuf),
}

fn cannot_write(path: &Path) -> impl Fn() -> String {
    move || format!("cannot write {}", path.display())
}

impl Destination {
    pub fn open(path: &Path) -> Result<Self> {
        if path.as_os_str() == "-" {
            return Ok(Self::StandardOutput(io::stdout()));
        } else if path.metadata().is_ok_and(|found| !found.is_file()) {
            let stream = File::options().write(true).open(path);
            return stream.map(Self::Stream).with_context(cannot_write(path));
        }
        let whole = path.canonicalize().or_else(|_| std::path::absolute(path));
        let whole = whole.with_context(cannot_write(path))?;
        let dir = whole.parent().with_context(cannot_write(path))?;
        let temporary =
            NamedTempFile::with_prefix_in(".asofkv-", dir).with_context(cannot_write(path))?;
        Ok(Self::Temporary(temporary, whole))
    }

    pub fn is_standard_output(&self) -> bool {
        matches!(self, Self::StandardOutput(_))
    }

    pub fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::StandardOutput(out) => out,
            Self::Stream(file) => file,
            Self::Temporary(temporary, _) => temporary,
        }
    }

    pub fn finish(mut self) -> Result<()> {
        self.writer().flush().map_err(super::output::cannot_write)?;
        let Self::Temporary(temporary, path) = self else { return Ok(()) };
        temporary.as_file().sync_all().with_context(cannot_write(&path))?;
        temporary.persist(&path).with_context(cannot_write(&path))?;
        let synced = path.parent().map(|dir| File::open(dir)?.sync_all());
        synced.transpose().map(drop).with_context(cannot_write(&path))
    }
}
