//! Opens the Raft log and the store of a data directory, and checks that they fit together.

use std::sync::Arc;

use tokio::task::spawn_blocking;

use crate::alarm::Alarm;
use crate::config::Config;
use crate::damage::{other_addresses, rebuild};
use crate::data_dir::DataDir;
use crate::error::{Error, Result};
use crate::log::Log;
use crate::replica::Replica;

pub struct Storage {
    pub log: Log,
    pub replica: Arc<Replica>,
    /// Where the node could be rebuilt from, as far as is known before the log is replayed.
    pub peer_addresses: Vec<String>,
}

impl Storage {
    pub async fn open(
        config: &Config,
        dir: &Arc<DataDir>,
        listener_address: &String,
        alarm: &Alarm,
    ) -> Result<Self> {
        let open_log = || {
            let (dir, alarm) = (dir.clone(), alarm.clone());
            let (memory_bytes, salvage) = (config.log_memory_bytes(), config.salvage);
            spawn_blocking(move || Log::open(dir, memory_bytes, salvage, &alarm))
        };
        let prepared = dir.prepare();
        // The two open side by side, except that a salvage must first be found to be allowed.
        let log = (prepared.is_ok() && !config.salvage).then(open_log);
        let replica =
            prepared.and_then(|()| Replica::open(dir.clone(), config.store_memory_bytes()));
        let membership = replica.as_ref().map(|it| it.state().roster.membership.clone());
        let peer_addresses =
            other_addresses(config, dir, &membership.unwrap_or_default(), Some(listener_address));
        if config.salvage {
            begin_salvage(config, dir, &peer_addresses)?;
        }
        let opened = async {
            let (replica, log) = (Arc::new(replica?), log.unwrap_or_else(open_log).await??);
            if replica.progress().index < log.purged().map(|id| id.index) {
                let problem = "the store is older than the first entry of the Raft log";
                return Err(Error::Damaged(problem.to_owned()));
            }
            Ok((log, replica))
        };
        match opened.await {
            Ok((log, replica)) => Ok(Self { log, replica, peer_addresses }),
            Err(cause) if cause.is_damage() => {
                Err(rebuild::failed_start(config, dir, &peer_addresses, cause.to_string()))
            }
            Err(cause) => Err(cause),
        }
    }
}

/// A node that has forgotten writes must not vote with others, so this is for a cluster of one.
fn begin_salvage(config: &Config, dir: &DataDir, peer_addresses: &[String]) -> Result<()> {
    let record = dir.damage_record()?;
    if !peer_addresses.is_empty() || record.as_ref().is_some_and(|it| !it.peers.is_empty()) {
        let problem = "belongs to a node with peers, which rebuilds itself from them; --salvage is \
                       only for a cluster of one";
        return Err(Error::DataDir { path: config.data_dir.clone(), problem: problem.to_owned() });
    }
    tracing::warn!("salvaging: damage is ignored, and acknowledged writes may be missing");
    record.map_or(Ok(()), |_| dir.remove_damage_record())
}
