//! What a node is started with.

use std::path::PathBuf;
use std::sync::Arc;

use asofkv_proto::internal::ClientAddresses;
use asofkv_replication::Timing;

use crate::encryption::Keyring;
use crate::kubernetes::StatefulSet;
use crate::object_storage::StorageUrl;
use crate::transport::PeerSecurity;

/// A node's configuration, which comes from the command line.
#[derive(Clone, Debug)]
pub struct Config {
    /// The node's name. It is fixed at the first start, where it defaults to the peer address.
    pub name: Option<String>,
    pub data_dir: PathBuf,
    /// The peer addresses of the founding nodes. Empty for a cluster of one.
    pub peers: Vec<String>,
    pub advertise_address: Option<String>,
    /// If this is set, the membership follows its number of replicas.
    pub stateful_set: Option<Arc<StatefulSet>>,
    /// What the Sentinel and Cluster ports of all nodes give out for this one.
    pub client_addresses: ClientAddresses,
    pub peer_security: PeerSecurity,
    pub memory_bytes: usize,
    /// Lowers the share of that memory which live keys may take before some are evicted.
    pub key_cache_bytes: Option<usize>,
    /// How much of the log to keep for a node that falls behind, before it needs a snapshot.
    pub log_retention_bytes: u64,
    /// Free space that is kept for deletes and for other programs. The default depends on the
    /// disk's size.
    pub disk_reserve_bytes: Option<u64>,
    pub archive_url: Option<StorageUrl>,
    /// Where the continuous backup goes.
    pub backup_url: Option<StorageUrl>,
    /// How much of the log to keep while that backup is behind, before it gets a gap.
    pub backup_backlog_bytes: u64,
    /// Encrypts archive segments and continuous backups, unless it is empty.
    pub encryption_keys: Keyring,
    pub timing: Timing,
    /// How fast the store is read in the background to find damage. 0 turns the scrub off.
    pub scrub_bytes_per_second: u64,
    /// Lets a damaged cluster of one start with whatever it can still read.
    pub salvage: bool,
}

impl Config {
    pub(crate) fn log_memory_bytes(&self) -> usize {
        self.memory_bytes / 8
    }

    pub(crate) fn store_memory_bytes(&self) -> usize {
        self.memory_bytes - self.log_memory_bytes()
    }
}
