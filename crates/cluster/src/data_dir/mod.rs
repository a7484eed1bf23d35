//! The data directory: who the node is, and where its log and store are.
//!
//! ```text
//! identity       format, name, node id and cluster id, as text
//! log/           the Raft log
//! store-N/       the store; a snapshot replaces it with store-(N+1)
//! incoming-N/    a snapshot that is still arriving
//! restoring/   a restore that has not finished
//! ```

mod draft;

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

pub use self::draft::Draft;
use crate::error::{Error, Result};
use crate::types::NodeId;

const FORMAT: u64 = 1;
const DRAFT: &str = "restoring";
/// Of a restored node until its first start. No node can be given it, as it has a space.
const UNNAMED: &str = "(not started)";

pub struct DataDir {
    path: PathBuf,
    /// The open directory. Its lock keeps other processes out, and ends with this one.
    handle: File,
    pub name: String,
    pub node_id: NodeId,
    cluster_id: Mutex<Option<u64>>,
}

impl DataDir {
    /// Changes nothing in a directory that it refuses.
    pub fn open(path: &Path, name: Option<&str>, default_name: &str) -> Result<Self> {
        let refuse = |problem: String| Error::DataDir { path: path.to_owned(), problem };
        create_durably(path)?;
        let handle = lock(path)?;
        if path.join(DRAFT).exists() {
            return Err(refuse(
                "holds a restore that did not finish; empty it, and restore again".to_owned(),
            ));
        }
        let mut dir = Self {
            path: path.to_owned(),
            handle,
            name: name.unwrap_or(default_name).to_owned(),
            node_id: random_id(),
            cluster_id: Mutex::new(None),
        };
        let has_data = dir.log().exists() || dir.store()?.exists();
        match fs::read_to_string(dir.identity()) {
            Ok(identity) => dir.read_identity(&identity).map_err(refuse)?,
            Err(cause) if cause.kind() != ErrorKind::NotFound => {
                return Err(Error::file(&dir.identity())(cause));
            }
            Err(_) if has_data => {
                return Err(refuse("has data but no identity file".to_owned()));
            }
            Err(_) => dir.write_identity(None)?,
        }
        if dir.name == UNNAMED {
            name.unwrap_or(default_name).clone_into(&mut dir.name);
            dir.write_identity(dir.cluster_id())?;
        }
        if let Some(name) = name.filter(|&name| name != dir.name) {
            return Err(refuse(format!(
                "belongs to the node {:?}, but --name is {name:?}",
                dir.name
            )));
        }
        // A voter that has forgotten its log could help elect a leader that lacks a write.
        if dir.cluster_id().is_some()
            && !(holds_a_database(&dir.log()) && holds_a_database(&dir.store()?))
        {
            return Err(refuse("has lost its log or its store".to_owned()));
        }
        dir.remove_leftovers()?;
        Ok(dir)
    }

    pub fn cluster_id(&self) -> Option<u64> {
        *self.cluster_id.lock()
    }

    /// Joins this cluster for good, unless the node is in one. Returns the one that it is in.
    pub fn join(&self, cluster_id: u64) -> Result<u64> {
        let mut joined = self.cluster_id.lock();
        if joined.is_none() {
            self.write_identity(Some(cluster_id))?;
        }
        Ok(*joined.get_or_insert(cluster_id))
    }

    pub fn log(&self) -> PathBuf {
        self.path.join("log")
    }

    pub fn store(&self) -> Result<PathBuf> {
        let newest = self.numbered("store-")?.pop();
        Ok(newest.map_or_else(|| self.path.join("store-0"), |(_, path)| path))
    }

    pub fn incoming(&self) -> PathBuf {
        self.path.join(format!("incoming-{}", random_id()))
    }

    /// Makes a complete incoming directory the store, in one step that survives a crash.
    pub fn promote(&self, incoming: &Path) -> Result<PathBuf> {
        let number = self.numbered("store-")?.pop().map_or(0, |(number, _)| number + 1);
        let store = self.path.join(format!("store-{number}"));
        self.rename(incoming, &store).map(|()| store)
    }

    fn remove_leftovers(&self) -> Result<()> {
        let mut stores = self.numbered("store-")?;
        stores.pop();
        let mut leftovers = stores.into_iter().chain(self.numbered("incoming-")?);
        leftovers.try_for_each(|(_, path)| fs::remove_dir_all(&path).map_err(Error::file(&path)))
    }

    /// The entries named by this prefix and a number, in rising order.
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
        self.path.join("identity")
    }

    fn read_identity(&mut self, text: &str) -> std::result::Result<(), String> {
        let lines = text.trim_start_matches('\u{feff}').lines();
        let fields: Vec<_> = lines.filter_map(|line| line.trim().split_once(' ')).collect();
        let damaged = |name: &str| format!("has an identity file without a valid '{name}' line");
        let field = |name: &str| {
            let value = fields.iter().find(|(field, _)| *field == name);
            value.map(|(_, value)| value.trim()).ok_or_else(|| damaged(name))
        };
        let number =
            |name, radix| u64::from_str_radix(field(name)?, radix).map_err(|_| damaged(name));

        let format = number("format", 10)?;
        if format > FORMAT {
            return Err(format!(
                "has format {format}, which is newer than this release's format {FORMAT}; \
                 run a later release"
            ));
        }
        (self.name, self.node_id) = (field("name")?.to_owned(), number("node", 16)?);
        *self.cluster_id.get_mut() = Some(number("cluster", 16)?).filter(|&id| id != 0);
        Ok(())
    }

    fn write_identity(&self, cluster_id: Option<u64>) -> Result<()> {
        let Self { name, node_id, .. } = self;
        let cluster_id = cluster_id.unwrap_or(0);
        let text =
            format!("format {FORMAT}\nname {name}\nnode {node_id:x}\ncluster {cluster_id:x}\n");
        let draft = self.path.join("identity.new");
        File::create(&draft)
            .and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()))
            .map_err(Error::file(&draft))?;
        self.rename(&draft, &self.identity())
    }

    fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        fs::rename(from, to).and_then(|()| self.handle.sync_all()).map_err(Error::file(to))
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

/// RocksDB would open an emptied directory as new, and one without its `.log` files as complete.
fn holds_a_database(dir: &Path) -> bool {
    let mut files = fs::read_dir(dir).into_iter().flatten().flatten();
    dir.join("CURRENT").exists()
        && files.any(|file| file.path().extension().is_some_and(|end| end == "log"))
}

/// Syncs each new directory's parent, or a power cut could take the whole of it.
fn create_durably(path: &Path) -> Result<()> {
    let absolute = std::path::absolute(path).map_err(Error::file(path))?;
    let missing: Vec<_> = absolute.ancestors().take_while(|dir| !dir.exists()).collect();
    fs::create_dir_all(path).map_err(Error::file(path))?;
    missing.iter().filter_map(|dir| dir.parent()).try_for_each(|parent| {
        File::open(parent).and_then(|parent| parent.sync_all()).map_err(Error::file(parent))
    })
}

/// Never 0, which stands for none.
pub fn random_id() -> u64 {
    rand::random_range(1..=u64::MAX)
}
