//! How far a shard has been copied. The cluster stores this with the writes that it covers.

use std::collections::BTreeMap;

use asofkv_client::Timestamp;
use serde::{Deserialize, Serialize};

/// Its times are the cluster's, in nanoseconds.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Position {
    /// Differs between the runs of the import, so that two never store the same position.
    pub run: u64,
    /// The [fingerprint](crate::cli::import::source::Layout::fingerprint) of the source's layout.
    pub layout: String,
    /// The id of the source's history. It is `None` until a snapshot has been loaded in full.
    pub replication_id: Option<String>,
    pub offset: u64,
    /// The database that the stream has selected at that offset.
    pub db: u64,
    pub snapshot_time: u64,
    /// When each database was last flushed, if that was after the snapshot.
    pub flush_times: BTreeMap<u64, u64>,
    /// No command after the offset can extend the life of a key that expired before this.
    pub history_needed_from: u64,
}

impl Position {
    /// Returns the time before which nothing that was written to a database is still on the source.
    pub fn since(&self, db: u64) -> Timestamp {
        Timestamp(self.flush_times.get(&db).copied().unwrap_or(self.snapshot_time))
    }
}
