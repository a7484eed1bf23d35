//! The data directory, which holds the node's identity, its Raft log and its store.
//!
//! ```text
//! identity       format, name, node id, cluster id and required features, as text
//! log/           the Raft log
//! store-N/       the store; a snapshot replaces it with store-(N+1)
//! incoming-N/    a snapshot that is still arriving
//! restoring/     a restore that has not finished
//! damaged        why the node must be rebuilt, until it has been
//! damaged-ID/    the data that it had before
//! removed        the id of a removed node, whose data the next start discards
//! ```

mod damage;
mod identity;
mod removal;
mod staging;

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use asofkv_commands::Features;
use asofkv_replication::{Error, NodeId, Result, StoreDirectory};
use parking_lot::Mutex;

use self::identity::Identity;
pub use self::staging::StagingDir;

const IDENTITY: &str = "identity";
const STAGING: &str = "restoring";
/// The name of a restored node until its first start. It contains a space, so no real node can have
/// it.
const UNNAMED: &str = "(not started)";

/// An open and locked data directory.
pub struct DataDir {
    path: PathBuf,
    /// The open directory. Its lock keeps other processes out, and is released when this process
    /// ends.
    handle: File,
    pub name: String,
    pub node_id: NodeId,
    identity: Mutex<Identity>,
}

impl DataDir {
    /// Opens and locks the directory, and creates it if necessary. A directory that it refuses is
    /// left unchanged.
    pub fn open(path: &Path, name: Option<&str>, default_name: &str) -> Result<Self> {
        let refuse = |problem: String| Error::DataDir { path: path.to_owned(), problem };
        create_durably(path)?;
        let handle = lock(path)?;
        if path.join(STAGING).exists() {
            return Err(refuse(
                "holds a restore that did not finish; empty it, and restore again".to_owned(),
            ));
        }
        let own_name = name.unwrap_or(default_name);
        let stored = match fs::read(path.join(IDENTITY)) {
            Ok(text) => Some(Identity::parse(&String::from_utf8_lossy(&text)).map_err(refuse)?),
            Err(cause) if cause.kind() == ErrorKind::NotFound => None,
            Err(cause) => return Err(Error::file(&path.join(IDENTITY))(cause)),
        };
        let mut identity = stored.clone().unwrap_or_else(|| Identity {
            name: own_name.to_owned(),
            node_id: random_id(),
            cluster_id: None,
            features: Features::NONE,
        });
        if identity.name == UNNAMED {
            own_name.clone_into(&mut identity.name);
        }
        let dir = Self {
            path: path.to_owned(),
            handle,
            name: identity.name.clone(),
            node_id: identity.node_id,
            identity: Mutex::new(identity.clone()),
        };
        if stored.is_none() && (dir.log().exists() || dir.store()?.exists()) {
            return Err(refuse("has data but no identity file".to_owned()));
        }
        if stored.as_ref() != Some(&identity) {
            dir.write_file(&dir.identity(), &identity.to_text())?;
        }
        if let Some(name) = name.filter(|&name| name != dir.name) {
            return Err(refuse(format!(
                "belongs to the node {:?}, but --name is {name:?}",
                dir.name
            )));
        }
        Ok(dir)
    }

    /// Fails if a member has lost its store.
    pub fn check_store(&self) -> Result<()> {
        if self.cluster_id().is_some() && !holds_a_database(&self.store()?) {
            return Err(Error::Damaged("the node has lost its store".to_owned()));
        }
        Ok(())
    }

    pub fn features(&self) -> Features {
        self.identity.lock().features
    }

    pub fn format(&self) -> u64 {
        self.identity.lock().format()
    }

    /// Joins this cluster permanently, unless the node is already in one. Returns the id of the
    /// cluster that the node is in.
    pub fn join(&self, cluster_id: u64) -> Result<u64> {
        match self.cluster_id() {
            Some(joined) => Ok(joined),
            None => self.update_identity(|identity| *identity.cluster_id.get_or_insert(cluster_id)),
        }
    }

    fn update_identity<T>(&self, change: impl FnOnce(&mut Identity) -> T) -> Result<T> {
        let mut stored = self.identity.lock();
        let mut changed = stored.clone();
        let result = change(&mut changed);
        if changed != *stored {
            self.write_file(&self.identity(), &changed.to_text())?;
            *stored = changed;
        }
        Ok(result)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn log(&self) -> PathBuf {
        self.path.join("log")
    }

    /// Removes replaced stores, and snapshots that were never installed.
    pub fn remove_leftovers(&self) -> Result<()> {
        let mut stores = self.numbered("store-")?;
        stores.pop();
        let mut leftovers = stores.into_iter().chain(self.numbered("incoming-")?);
        leftovers.try_for_each(|(_, path)| fs::remove_dir_all(&path).map_err(Error::file(&path)))
    }

    /// Whether there is a replaced store, or a snapshot that is being received.
    pub fn has_other_stores(&self) -> Result<bool> {
        Ok(self.numbered("store-")?.len() + self.numbered("incoming-")?.len() > 1)
    }

    /// Returns the entries whose names are this prefix and a number, in ascending order.
    fn numbered(&self, prefix: &str) -> Result<Vec<(u64, PathBuf)>> {
        let mut found = Vec::new();
        for entry in fs::read_dir(&self.path).map_err(Error::file(&self.path))? {
            let entry = entry.map_err(Error::file(&self.path))?;
            let name = entry.file_name();
            let number = name.to_str().and_then(|name| name.strip_prefix(prefix)?.parse().ok());
            found.extend(number.map(|number| (number, entry.path())));
        }
        found.sort();
        Ok(found)
    }

    fn identity(&self) -> PathBuf {
        self.path.join(IDENTITY)
    }

    /// Replaces a small file atomically and durably.
    fn write_file(&self, path: &Path, text: &str) -> Result<()> {
        let temporary = path.with_extension("new");
        File::create(&temporary)
            .and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()))
            .map_err(Error::file(&temporary))?;
        self.rename(&temporary, path)
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        fs::rename(from, to).and_then(|()| self.handle.sync_all()).map_err(Error::file(to))
    }
}

impl StoreDirectory for DataDir {
    fn cluster_id(&self) -> Option<u64> {
        self.identity.lock().cluster_id
    }

    fn store(&self) -> Result<PathBuf> {
        let newest = self.numbered("store-")?.pop();
        Ok(newest.map_or_else(|| self.path.join("store-0"), |(_, path)| path))
    }

    fn temporary_store(&self) -> PathBuf {
        self.path.join(format!("incoming-{}", random_id()))
    }

    fn promote(&self, incoming: &Path) -> Result<PathBuf> {
        let number = self.numbered("store-")?.pop().map_or(0, |(number, _)| number + 1);
        let store = self.path.join(format!("store-{number}"));
        self.rename(incoming, &store).map(|()| store)
    }

    fn remove(&self, store: &Path) {
        match fs::remove_dir_all(store) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                tracing::warn!("could not remove {}: {error}", store.display());
            }
            _ => {}
        }
    }

    fn require(&self, features: Features) -> Result<()> {
        self.update_identity(|identity| identity.features = identity.features.union(features))
    }
}

fn lock(path: &Path) -> Result<File> {
    let handle = File::open(path).map_err(Error::file(path))?;
    match handle.try_lock() {
        Ok(()) => Ok(handle),
        Err(TryLockError::Error(cause)) => Err(Error::file(path)(cause)),
        Err(TryLockError::WouldBlock) => Err(Error::DataDir {
            path: path.to_owned(),
            problem: "is in use by another process; give each node its own --data-dir".to_owned(),
        }),
    }
}

/// Whether a database's files are present. RocksDB itself would open an emptied directory as a new
/// database, and one without its `.log` files as if it were complete.
pub fn holds_a_database(dir: &Path) -> bool {
    let mut files = fs::read_dir(dir).into_iter().flatten().flatten();
    dir.join("CURRENT").exists()
        && files.any(|file| file.path().extension().is_some_and(|end| end == "log"))
}

/// Creates a directory and syncs the parent of each new level, so that a power cut cannot lose it.
fn create_durably(path: &Path) -> Result<()> {
    let absolute = std::path::absolute(path).map_err(Error::file(path))?;
    let missing: Vec<_> = absolute.ancestors().take_while(|dir| !dir.exists()).collect();
    fs::create_dir_all(path).map_err(Error::file(path))?;
    missing.iter().filter_map(|dir| dir.parent()).try_for_each(|parent| {
        File::open(parent).and_then(|parent| parent.sync_all()).map_err(Error::file(parent))
    })
}

/// Returns a random id. It is never 0, which stands for no id.
pub fn random_id() -> u64 {
    rand::random_range(1..=u64::MAX)
}
