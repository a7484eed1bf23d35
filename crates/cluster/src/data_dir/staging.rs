//! The staging directory, in which a restore builds a data directory before moving it into place.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use asofkv_replication::{Error, Result, StoreDirectory};

use super::{DataDir, STAGING, UNNAMED, create_durably, lock};

/// A data directory under construction, inside the empty directory that it will fill. Dropping it
/// before [`Self::finish`] removes everything that it created.
pub struct StagingDir {
    pub dir: Arc<DataDir>,
    target: PathBuf,
    target_handle: File,
    /// The directories that had to be created, deepest first.
    created: Vec<PathBuf>,
}

impl StagingDir {
    pub fn begin(target: &Path) -> Result<Self> {
        let absolute = std::path::absolute(target).map_err(Error::file(target))?;
        let created =
            absolute.ancestors().take_while(|dir| !dir.exists()).map(Into::into).collect();
        create_durably(target)?;
        // A freshly formatted volume has `lost+found`, and still counts as empty.
        let mut entries = fs::read_dir(target).map_err(Error::file(target))?.flatten();
        if entries.any(|entry| entry.file_name() != "lost+found") {
            let problem = "is not empty; restore into a new one".to_owned();
            return Err(Error::DataDir { path: target.to_owned(), problem });
        }
        let target_handle = lock(target)?;
        let dir = Arc::new(DataDir::open(&target.join(STAGING), None, UNNAMED)?);
        Ok(Self { dir, target: target.to_owned(), target_handle, created })
    }

    pub fn scratch(&self, name: &str) -> Result<PathBuf> {
        let path = self.dir.path.join(name);
        fs::create_dir(&path).map_err(Error::file(&path))?;
        Ok(path)
    }

    /// Moves the data into the target directory. No node starts there while the staging directory
    /// exists, so that is removed last.
    pub fn finish(mut self) -> Result<()> {
        let sync = || self.target_handle.sync_all().map_err(Error::file(&self.target));
        for part in [self.dir.store()?, self.dir.log(), self.dir.identity()] {
            let name = part.file_name().unwrap_or_default();
            fs::rename(&part, self.target.join(name)).map_err(Error::file(&part))?;
        }
        sync()?;
        fs::remove_dir_all(&self.dir.path).map_err(Error::file(&self.dir.path))?;
        sync()?;
        self.created.clear();
        Ok(())
    }
}

impl Drop for StagingDir {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.dir.path);
        self.created.iter().for_each(|dir| drop(fs::remove_dir(dir)));
    }
}
