//! The `removed` file, by which a pod that has been removed from its cluster starts again as a new node.
//!
//! The data is first [set aside](DataDir::set_aside), which changes the node's id, and then deleted.
//! The file goes last, so that a crash at any point repeats what is left.

use std::fs;
use std::io::ErrorKind;

use asofkv_replication::{Error, NodeId, Result};

use super::DataDir;

const RECORD: &str = "removed";

impl DataDir {
    pub fn record_removal(&self) -> Result<()> {
        self.write_file(&self.path.join(RECORD), &format!("{:x}\n", self.node_id))
    }

    /// Returns the id of the removed node whose data has yet to be deleted.
    pub fn removed_node(&self) -> Option<NodeId> {
        NodeId::from_str_radix(fs::read_to_string(self.path.join(RECORD)).ok()?.trim(), 16).ok()
    }

    pub fn delete_removed_data(&self, removed: NodeId) -> Result<()> {
        let (aside, record) = (self.aside_path(removed), self.path.join(RECORD));
        match fs::remove_dir_all(&aside) {
            Err(cause) if cause.kind() != ErrorKind::NotFound => Err(Error::file(&aside)(cause)),
            _ => fs::remove_file(&record).map_err(Error::file(&record)),
        }
    }
}
