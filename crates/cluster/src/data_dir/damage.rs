//! The `damaged` file, and the directories in which damaged data is kept aside.
//!
//! The file exists from when damage is found until the rebuilt node votes. It names the node that
//! was damaged, so once `identity` has another id, it means that a rebuild is under way.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use asofkv_commands::Features;
use asofkv_replication::{Damage, Error, NodeId, Result};

use super::identity::Identity;
use super::{DataDir, IDENTITY, random_id};

const RECORD: &str = "damaged";
const ASIDE_PREFIX: &str = "damaged-";

/// The contents of the `damaged` file.
pub struct DamageRecord {
    pub node_id: NodeId,
    pub damage: Damage,
    /// The addresses of the other members, which `--peers` need not list.
    pub peers: Vec<String>,
}

impl DataDir {
    pub fn damage_record(&self) -> Result<Option<DamageRecord>> {
        let path = self.path.join(RECORD);
        let text = match fs::read(&path) {
            Err(cause) if cause.kind() == ErrorKind::NotFound => return Ok(None),
            text => String::from_utf8_lossy(&text.map_err(Error::file(&path))?).into_owned(),
        };
        let field = |name| text.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
        let node_id = field("node ").and_then(|id| NodeId::from_str_radix(id, 16).ok());
        Ok(Some(DamageRecord {
            node_id: node_id.unwrap_or(self.node_id),
            damage: Damage {
                cause: field("cause ").unwrap_or("it is marked as damaged").to_owned(),
                can_vote: field("votes ") == Some("true"),
            },
            peers: field("peers ").unwrap_or("").split_whitespace().map(Into::into).collect(),
        }))
    }

    pub fn record_damage(
        &self,
        Damage { cause, can_vote }: &Damage,
        peers: &[String],
    ) -> Result<()> {
        let (id, peers, cause) = (self.node_id, peers.join(" "), cause.replace('\n', " "));
        let text = format!("node {id:x}\nvotes {can_vote}\npeers {peers}\ncause {cause}\n");
        self.write_file(&self.path.join(RECORD), &text)
    }

    pub fn remove_damage_record(&self) -> Result<()> {
        let path = self.path.join(RECORD);
        fs::remove_file(&path).and_then(|()| self.handle.sync_all()).map_err(Error::file(&path))
    }

    /// Moves the data into a subdirectory, whose path it returns, and gives the node a new id and
    /// no cluster. The id changes last, so after a crash the whole step is repeated.
    pub fn set_aside(self) -> Result<PathBuf> {
        let aside = self.aside_path(self.node_id);
        fs::create_dir_all(&aside).map_err(Error::file(&aside))?;
        let identity = self.identity.lock().clone();
        self.write_file(&aside.join(IDENTITY), &identity.to_text())?;
        let stores = self.numbered("store-")?.into_iter().map(|(_, path)| path);
        for part in stores.chain([self.log()]).filter(|part| part.exists()) {
            self.rename(&part, &aside.join(part.file_name().unwrap_or_default()))?;
        }
        let (node_id, cluster_id, features) = (random_id(), None, Features::NONE);
        let identity = Identity { node_id, cluster_id, features, ..identity };
        self.write_file(&self.identity(), &identity.to_text()).map(|()| aside)
    }

    pub(super) fn aside_path(&self, node_id: NodeId) -> PathBuf {
        self.path.join(format!("{ASIDE_PREFIX}{node_id:016x}"))
    }

    /// The directories with damaged data, oldest first.
    pub fn kept_aside(&self) -> Vec<PathBuf> {
        let mut entries: Vec<_> =
            fs::read_dir(&self.path).into_iter().flatten().flatten().collect();
        entries.retain(|entry| entry.file_name().to_string_lossy().starts_with(ASIDE_PREFIX));
        entries.sort_by_cached_key(|entry| entry.metadata().and_then(|it| it.modified()).ok());
        entries.iter().map(fs::DirEntry::path).collect()
    }
}
